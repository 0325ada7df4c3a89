package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

var redirectStatuses = []int{301, 302, 303, 307, 308}

// startRecorder starts a server that answers as a node would, and reports each request.
func startRecorder(t *testing.T) (url string, requests chan string) {
	requests = make(chan string, 10)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		requests <- fmt.Sprintf("%s %s %q %q", r.Method, r.RequestURI, r.Header.Get("Authorization"), body)
		fmt.Fprint(w, "{}")
	}))
	t.Cleanup(server.Close)
	return server.URL, requests
}

// redirecting points to target, in which {uri} stands for the request's path and query.
func redirecting(status int, target string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", strings.ReplaceAll(target, "{uri}", r.RequestURI))
		w.WriteHeader(status)
	}
}

func clientOf(t *testing.T, front *httptest.Server, token string) *client.Client {
	t.Cleanup(front.Close)
	c, err := client.New(client.Options{URL: front.URL, Token: token, HTTPClient: front.Client()})
	testkit.Check(t, err)
	return c
}

func TestARedirectKeepsTheMethodAndTheBody(t *testing.T) {
	node, requests := startRecorder(t)
	for _, status := range redirectStatuses {
		second := httptest.NewServer(redirecting(status, node+"/mesh{uri}"))
		t.Cleanup(second.Close)
		c := clientOf(t, httptest.NewServer(redirecting(status, second.URL+"{uri}")), "t")
		_, err := c.Status(t.Context())
		testkit.Check(t, err)
		got := []string{<-requests}
		want := []string{`GET /mesh/v1/status "Bearer t" ""`}

		_, putErr := c.PutModule(t.Context(), "m", []byte("wasm"))
		_, callErr := c.Call(t.Context(), client.Call{Pool: "p", Method: "m", Key: "a b", Body: []byte("in")})
		for _, err := range []error{putErr, callErr, c.DeleteStream(t.Context(), "s")} {
			if (err != nil) != (status == http.StatusSeeOther) {
				t.Errorf("after a %d a change gave %v", status, err)
			}
		}
		if status != http.StatusSeeOther {
			want = append(want, `PUT /mesh/v1/modules/m "Bearer t" "wasm"`,
				`POST /mesh/v1/pools/p/call/m?key=a+b "Bearer t" "in"`, `DELETE /mesh/v1/streams/s "Bearer t" ""`)
		}
		for len(requests) > 0 {
			got = append(got, <-requests)
		}
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("after a %d the node got %q", status, got)
		}
	}
}

func TestUnsafeRedirectsAreRefused(t *testing.T) {
	node, requests := startRecorder(t)
	otherHost := strings.Replace(node, "127.0.0.1", "localhost", 1)
	for _, status := range redirectStatuses {
		fronts := map[string]*httptest.Server{
			"another host":  httptest.NewServer(redirecting(status, otherHost+"{uri}")),
			"https to http": httptest.NewTLSServer(redirecting(status, node+"{uri}")),
			"sign-in page":  httptest.NewServer(redirecting(status, node+"/login")),
			"the query":     httptest.NewServer(redirecting(status, node+"/v1/streams/s/messages")),
			"loop":          httptest.NewServer(redirecting(status, "{uri}")),
		}
		for reason, front := range fronts {
			_, err := clientOf(t, front, "t").ReadStream(t.Context(), "s", client.Read{After: "7"})
			if client.CodeOf(err) != client.Invalid || !strings.Contains(err.Error(), reason) || len(requests) > 0 {
				t.Fatalf("a %d (%s) gave %v, and the node got %d requests", status, reason, err, len(requests))
			}
		}
	}
}

func TestTheTokenFollowsToASubdomainOnly(t *testing.T) {
	node, requests := startRecorder(t)
	for target, followed := range map[string]bool{
		"www.mesh.test": true, "WWW.MESH.test": true,
		"wwwmesh.test": false, "mesh.test.other.test": false, "test": false,
	} {
		front := httptest.NewServer(redirecting(308, "http://"+target+"{uri}"))
		t.Cleanup(front.Close)
		// Every name leads to one of the test's own servers.
		dial := func(ctx context.Context, network, address string) (net.Conn, error) {
			server := node
			if address == "mesh.test:80" {
				server = front.URL
			}
			return new(net.Dialer).DialContext(ctx, network, strings.TrimPrefix(server, "http://"))
		}
		httpClient := &http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
		c, err := client.New(client.Options{URL: "mesh.test", Token: "t", HTTPClient: httpClient})
		testkit.Check(t, err)
		_, err = c.PutModule(t.Context(), "m", []byte("wasm"))
		if (err == nil) != followed || (len(requests) == 1) != followed {
			t.Fatalf("a redirect to %s gave %v, and the node got %d requests", target, err, len(requests))
		}
		if followed {
			if got := <-requests; got != `PUT /v1/modules/m "Bearer t" "wasm"` {
				t.Errorf("%s got %s", target, got)
			}
		}
	}
}

func TestACallWithoutATokenFollowsToAnotherHost(t *testing.T) {
	node, requests := startRecorder(t)
	front := httptest.NewServer(redirecting(301, strings.Replace(node, "127.0.0.1", "localhost", 1)+"{uri}"))
	_, err := clientOf(t, front, "").Call(t.Context(), client.Call{Pool: "p", Method: "m", Body: []byte("in")})
	testkit.Check(t, err)
	if got := <-requests; got != `POST /v1/pools/p/call/m?key= "" "in"` {
		t.Errorf("the node got %s", got)
	}
}

func TestTheHTTPClientsOwnRedirectPolicyStillApplies(t *testing.T) {
	node, requests := startRecorder(t)
	front := httptest.NewServer(redirecting(308, node+"{uri}"))
	forbidden := errors.New("no redirects")
	front.Client().CheckRedirect = func(*http.Request, []*http.Request) error { return forbidden }
	err := clientOf(t, front, "t").DeleteStream(t.Context(), "s")
	if !errors.Is(err, forbidden) || len(requests) > 0 {
		t.Errorf("got %v, and the node got %d requests", err, len(requests))
	}
}

func TestAWebPageIsNoSuccess(t *testing.T) {
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "<!DOCTYPE html><title>Sign in</title>")
	}))
	err := clientOf(t, front, "t").DeleteStream(t.Context(), "s")
	if err == nil || !strings.Contains(err.Error(), "web page") {
		t.Errorf("got %v", err)
	}
}
