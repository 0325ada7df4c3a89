// Package client is the Go client of a meshhost node's HTTP API.
package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Options configure a Client.
type Options struct {
	// URL is the node's address, as http://host:port or host:port.
	URL   string
	Token string
	// RetryFor is how long Call resubmits a call whose outcome is open. Zero
	// means 60 s, and a negative value never.
	RetryFor time.Duration
	// HTTPClient defaults to http.DefaultClient.
	HTTPClient *http.Client
}

// Client talks to a node. It is safe for concurrent use. Errors from the node
// are an *Error.
type Client struct{ options Options }

// New makes a Client.
func New(options Options) (*Client, error) {
	given := options.URL
	if !strings.Contains(given, "://") {
		options.URL = "http://" + given
	}
	if u, err := url.Parse(options.URL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, fmt.Errorf("%q is not a node's URL, such as http://127.0.0.1:7700", given)
	}
	options.URL = strings.TrimRight(options.URL, "/")
	options.RetryFor = cmp.Or(options.RetryFor, time.Minute)
	options.HTTPClient = cmp.Or(options.HTTPClient, http.DefaultClient)
	return &Client{options: options}, nil
}

// Call is a call of a pool's method.
type Call struct {
	Pool, Method, Key string
	Body              []byte
	// IdempotencyKey is generated if empty, unless the client never retries.
	IdempotencyKey string
}

// Reply is the answer to a Call.
type Reply struct {
	Body            []byte
	Node, Container int
	// Replayed marks the stored reply of an earlier attempt.
	Replayed bool
}

// Call runs a method once, however often it has to be sent.
func (c *Client) Call(ctx context.Context, call Call) (Reply, error) {
	if call.IdempotencyKey == "" && c.options.RetryFor > 0 {
		call.IdempotencyKey = rand.Text()
	}
	path := poolPath(call.Pool) + "/call/" + url.PathEscape(call.Method) + "?key=" + url.QueryEscape(call.Key)
	deadline, mayHaveRun := time.Now().Add(c.options.RetryFor), false
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		body, header, err := c.send(ctx, http.MethodPost, path, call.IdempotencyKey, call.Body)
		if err == nil {
			node, _ := strconv.Atoi(header.Get(wire.HeaderNode))
			container, _ := strconv.Atoi(header.Get(wire.HeaderContainer))
			return Reply{Body: body, Node: node, Container: container, Replayed: header.Get(wire.HeaderReplayed) != ""}, nil
		}
		answer, answered := errors.AsType[*Error](err)
		refused := answered && (answer.Code == Unavailable || answer.Code == Overloaded)
		if answered && !refused && answer.Code != OutcomeUnknown {
			return Reply{}, err
		}
		if !time.Now().Before(deadline) || ctx.Err() != nil {
			if refused && mayHaveRun {
				err = wire.Errorf(OutcomeUnknown, "an earlier attempt may have run, and the last was refused: %v", err)
			}
			return Reply{}, err
		}
		mayHaveRun = mayHaveRun || !refused
		select {
		case <-time.After(pause/2 + mathrand.N(pause)):
		case <-ctx.Done():
		}
	}
}

func (c *Client) send(ctx context.Context, method, path, idempotencyKey string, body []byte) ([]byte, http.Header, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.options.URL+path, bytes.NewReader(body))
	if err != nil {
		return nil, nil, err
	}
	if strings.ContainsFunc(c.options.Token+idempotencyKey, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		return nil, nil, wire.Errorf(Invalid, "the token or the idempotency key holds a control character")
	}
	if c.options.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.options.Token)
	}
	if idempotencyKey != "" {
		request.Header.Set(wire.HeaderIdempotencyKey, idempotencyKey)
	}
	response, err := c.options.HTTPClient.Do(request)
	if err != nil {
		return nil, nil, fmt.Errorf("no answer from the node at %s: %w", c.options.URL, cmp.Or(errors.Unwrap(err), err))
	}
	defer func() { _ = response.Body.Close() }() // only read
	data, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode < 300 {
		return data, response.Header, err
	}
	var failure wire.ErrorBody
	if json.Unmarshal(data, &failure) != nil || failure.Error == nil {
		return nil, nil, fmt.Errorf("%s answered %s, which is not how a meshhost node answers", c.options.URL, response.Status)
	}
	return nil, nil, failure.Error
}
