package client

import (
	"net/http"
	"strings"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const maxRedirects = 10

// httpClientFor gives the HTTP client with the redirect policy for one request. A node never redirects, so a redirect
// comes from a front end that has not passed the request on, and it is safe to send the same request to the new place.
func (c *Client) httpClientFor(r request) *http.Client {
	client := *c.options.HTTPClient
	client.CheckRedirect = func(next *http.Request, via []*http.Request) error {
		if reason := c.whyNotFollow(r, next, via); reason != "" {
			return wire.Errorf(Invalid, "%s answered %s and points to %.300q, which was not followed: %s",
				via[len(via)-1].URL.Host, next.Response.Status, next.URL.Redacted(), reason)
		}
		if err := repeatRequest(next, via[0]); err != nil {
			return err
		}
		if c.options.Token != "" { // net/http drops it if the host's name differs in case
			next.Header.Set("Authorization", via[0].Header.Get("Authorization"))
		}
		if own := c.options.HTTPClient.CheckRedirect; own != nil {
			if err := own(next, via); err != nil {
				return err
			}
		}
		if r.redirected != nil {
			r.redirected()
		}
		return nil
	}
	return &client
}

// whyNotFollow gives the reason to refuse a redirect, or "" if there is none.
func (c *Client) whyNotFollow(r request, next *http.Request, via []*http.Request) string {
	first, previous := via[0], via[len(via)-1]
	route, _, _ := strings.Cut(r.path, "?")
	sameRoute := strings.HasSuffix(next.URL.EscapedPath(), route)
	sameQuery := next.URL.Query().Encode() == first.URL.Query().Encode()
	switch {
	case len(via) > maxRedirects:
		return "the redirects go round in a loop"
	case previous.URL.Scheme == "https" && next.URL.Scheme != "https":
		return "it leads from https to http"
	case c.options.Token != "" && !isHostOrSubdomain(next.URL.Hostname(), first.URL.Hostname()):
		return "the token would go to another host; if you trust that host, give it as the node's URL"
	case !sameRoute || !sameQuery:
		return "it changes the route or the query, as a sign-in page does; give a URL that reaches the API"
	case next.Response.StatusCode == http.StatusSeeOther && first.Method != http.MethodGet:
		return "that status asks for a GET, which would change nothing; give the new address as the node's URL"
	}
	return ""
}

// isHostOrSubdomain is the rule by which net/http passes a token on. A name with : or % is an IPv6 address.
func isHostOrSubdomain(host, parent string) bool {
	host, parent = strings.ToLower(host), strings.ToLower(parent)
	return host == parent || !strings.ContainsAny(host, ":%") && strings.HasSuffix(host, "."+parent)
}

// repeatRequest restores the method and the body, which net/http drops after a 301 or a 302.
func repeatRequest(next, first *http.Request) error {
	body, err := first.GetBody()
	if err != nil {
		return err
	}
	next.Method, next.Body, next.GetBody, next.ContentLength = first.Method, body, first.GetBody, first.ContentLength
	return nil
}

// isWebPage reports whether a success comes from something else than a node, such as a proxy's sign-in page.
// No route that the client uses answers with HTML.
func isWebPage(response *http.Response) bool {
	isHTML := strings.HasPrefix(response.Header.Get("Content-Type"), "text/html")
	return isHTML && response.Header.Get(wire.HeaderGeneration) == ""
}
