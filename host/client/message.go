package client

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies of the bus's routes.
type (
	BusMessage = wire.BusMessage
	Channels   = wire.Channels
	DeadLetter = wire.DeadLetter
	Outbox     = wire.Outbox
	Payload    = wire.Payload
	Spool      = wire.Spool
	Spooled    = wire.Spooled
)

func post[T any](ctx context.Context, c *Client, path string, value any) (result T, err error) {
	body, err := json.Marshal(value)
	if err != nil {
		return result, err
	}
	return fetch[T](ctx, c, http.MethodPost, path, body)
}

// Send puts a message in the node's outbox for another, or for all if to is 0, and gives its id.
func (c *Client) Send(ctx context.Context, to uint64, topic string, body []byte) (string, error) {
	out := wire.Outgoing{Topic: topic, Payload: wire.NewPayload(body)}
	if to != 0 {
		out.To = &to
	}
	accepted, err := post[wire.Outgoing](ctx, c, "/v1/bus/send", out)
	return accepted.ID, err
}

// Request sends a message to a node and waits for its reply. A timeout of 0 means 10 s.
func (c *Client) Request(ctx context.Context, to uint64, topic string, body []byte, timeout time.Duration) (BusMessage, error) {
	return post[BusMessage](ctx, c, "/v1/bus/request", wire.Outgoing{To: &to, Topic: topic, Payload: wire.NewPayload(body), Timeout: Duration(timeout)})
}

// Answer replies to a request that the node has received.
func (c *Client) Answer(ctx context.Context, id string, body []byte) error {
	_, err := post[wire.Outgoing](ctx, c, "/v1/bus/reply", wire.Outgoing{ID: id, Payload: wire.NewPayload(body)})
	return err
}

// Read says which messages to give. The zero value is the first 1,000.
type Read struct {
	// After is the id of a message.
	After string
	Limit int
	// Ordered reads a stream by Lamport time and id instead of in the node's order.
	Ordered bool
}

func (r Read) query() string {
	query := url.Values{"after": {r.After}, "limit": {strconv.Itoa(cmp.Or(r.Limit, 1000))}}
	if r.Ordered {
		query.Set("order", "lamport")
	}
	return "?" + query.Encode()
}

func inboxPath(topic string, r Read) string {
	return "/v1/bus/messages" + r.query() + "&topic=" + url.QueryEscape(topic)
}

// Messages reads what the node has received on a topic, or on all if that is empty.
func (c *Client) Messages(ctx context.Context, topic string, r Read) ([]BusMessage, error) {
	page, err := fetch[wire.Page[BusMessage]](ctx, c, http.MethodGet, inboxPath(topic, r), nil)
	return page.Messages, err
}

// Outbox gives what waits on the node, and a page of its dead letters past a name.
func (c *Client) Outbox(ctx context.Context, after string) (Spool, error) {
	return fetch[Spool](ctx, c, http.MethodGet, "/v1/bus/outbox?after="+url.QueryEscape(after), nil)
}

// RetryOutbox has the node try every peer now.
func (c *Client) RetryOutbox(ctx context.Context) error {
	_, err := c.manage(ctx, http.MethodPost, "/v1/bus/outbox/retry", nil)
	return err
}

// RetryLetter delivers a dead letter now. If that fails, it stays on the list.
func (c *Client) RetryLetter(ctx context.Context, name string) error {
	_, err := c.manage(ctx, http.MethodPost, "/v1/bus/dead/"+url.PathEscape(name)+"/retry", nil)
	return err
}

// DiscardLetter deletes a dead letter.
func (c *Client) DiscardLetter(ctx context.Context, name string) error {
	_, err := c.manage(ctx, http.MethodDelete, "/v1/bus/dead/"+url.PathEscape(name), nil)
	return err
}

// FollowMessages passes visit what the node has received past an id, and then each
// message as it comes, until ctx ends, there is an error, or the node goes.
func (c *Client) FollowMessages(ctx context.Context, topic, after string, visit func(BusMessage) error) error {
	return follow(ctx, c, inboxPath(topic, Read{After: after}), visit)
}

func follow[T any](ctx context.Context, c *Client, path string, visit func(T) error) error {
	e := &c.endpoints
	e.update(func(*Connection) { e.streams++ })
	defer e.update(func(*Connection) { e.streams-- })
	node := e.pick()
	response, err := c.open(ctx, node, request{method: http.MethodGet, path: path, accept: "text/event-stream"})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	e.answered(node, response.Header)
	for reader := bufio.NewReader(response.Body); ; {
		line, err := reader.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			return fmt.Errorf("the node at %s ended the stream", node)
		}
		if data, found := bytes.CutPrefix(line, []byte("data: ")); found && err == nil {
			var message T
			if err = json.Unmarshal(data, &message); err == nil {
				err = visit(message)
			}
		}
		if err != nil {
			return err
		}
	}
}
