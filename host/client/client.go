// Package client is the Go client of a meshhost cluster's HTTP API.
package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Options configure a Client.
type Options struct {
	// URL is a node's address, as http://host:port or host:port. URLs are further
	// nodes of its cluster, tried in order when one stops answering. Either will do.
	URL   string
	URLs  []string
	Token string
	// RetryFor is how long Call resubmits a call whose outcome is open. Zero
	// means 60 s, and a negative value never.
	RetryFor time.Duration
	// HTTPClient defaults to http.DefaultClient.
	HTTPClient *http.Client
	// OnChange is told of each change of the Connection, in order. It must not
	// block or use the Client.
	OnChange func(Connection)
}

// Client talks to one node at a time. It is safe for concurrent use. Errors from
// a node are an *Error.
type Client struct {
	options   Options
	endpoints endpoints
}

// New makes a Client.
func New(options Options) (*Client, error) {
	given := options.URLs
	if options.URL != "" || len(given) == 0 {
		given = append([]string{options.URL}, given...)
	}
	var urls []string
	for _, text := range given {
		full := strings.TrimSpace(text)
		if !strings.Contains(full, "://") {
			full = "http://" + full
		}
		if u, err := url.Parse(full); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
			return nil, fmt.Errorf("%q is not a node's URL, such as http://127.0.0.1:7700", text)
		}
		urls = append(urls, strings.TrimRight(full, "/"))
	}
	options.RetryFor = cmp.Or(options.RetryFor, time.Minute)
	options.HTTPClient = cmp.Or(options.HTTPClient, http.DefaultClient)
	return &Client{options, endpoints{urls: urls, notify: options.OnChange, now: Connection{State: Disconnected, URL: urls[0]}}}, nil
}

// Call is a call of a pool's method.
type Call struct {
	Pool, Method, Key string
	Body              []byte
	// IdempotencyKey is generated if empty, unless the client never retries.
	IdempotencyKey string
	// To is a routing mode, such as "broadcast" or "direct_id:3". Empty goes by Key.
	To string
	// Args are for a WASI command, and follow those of its pool.
	Args []string
}

// Reply is the answer to a Call.
type Reply struct {
	Body            []byte
	Node, Container int
	// Replayed marks the stored reply of an earlier attempt.
	Replayed bool
	// Results is Body decoded, after a fan-out that the plugin did not fold.
	Results []Result
}

// Call runs a method once, however often and to whichever nodes it has to be sent.
func (c *Client) Call(ctx context.Context, call Call) (Reply, error) {
	retries := c.options.RetryFor > 0
	if call.IdempotencyKey == "" && retries {
		call.IdempotencyKey = rand.Text()
	}
	path := poolPath(call.Pool) + "/call/" + url.PathEscape(call.Method) + "?key=" + url.QueryEscape(call.Key)
	if call.To != "" {
		path += "&to=" + url.QueryEscape(call.To)
	}
	if err := wire.CheckArgs(call.Args); err != nil { // far too many would only be refused as a long URL
		return Reply{}, err
	}
	for _, arg := range call.Args {
		path += "&arg=" + url.QueryEscape(arg)
	}
	// These modes may pick another container next time, which has no record of the call.
	fixed := call.To != "local" && call.To != "dynamic" && !strings.HasPrefix(call.To, "physical:")
	body, header, err := c.send(ctx, request{
		method: http.MethodPost, path: path, idempotencyKey: call.IdempotencyKey, body: call.Body,
		repeatable: retries && fixed, patience: c.options.RetryFor,
	})
	if err != nil {
		return Reply{}, err
	}
	if len(call.Args) > 0 && header.Get(wire.HeaderArguments) == "" {
		return Reply{}, wire.Errorf(Conflict, "the node ran the call without its arguments; upgrade the node")
	}
	node, _ := strconv.Atoi(header.Get(wire.HeaderNode))
	container, _ := strconv.Atoi(header.Get(wire.HeaderContainer))
	var fanOut wire.FanOut
	if header.Get(wire.HeaderFanOut) != "" {
		err = json.Unmarshal(body, &fanOut)
	}
	return Reply{Body: body, Node: node, Container: container, Replayed: header.Get(wire.HeaderReplayed) != "", Results: fanOut.Results}, err
}
