package client

import (
	"cmp"
	"context"
	"encoding/json"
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

// MaxLanes is the most lanes that a pool's backlog lists.
const MaxLanes = wire.MaxLanes

// Page is the body of a read of messages.
type Page[T any] = wire.Page[T]

func post[T any](ctx context.Context, c *Client, path string, value any) (T, error) {
	return postWithKey[T](ctx, c, path, value, "")
}

// postWithKey repeats a request that has an idempotency key, for up to RetryFor. Once it may have reached a node, it
// goes to that one only, since another may not know the key yet.
func postWithKey[T any](ctx context.Context, c *Client, path string, value any, key string) (result T, err error) {
	var repeated bool
	r := request{method: http.MethodPost, path: path, idempotencyKey: key, repeated: &repeated}
	r.body, err = json.Marshal(value)
	if err != nil {
		return result, err
	}
	if key != "" && c.options.RetryFor > 0 {
		r.repeatable, r.sticky, r.patience = true, true, c.options.RetryFor
	}
	data, header, err := c.send(ctx, r)
	if err != nil {
		return result, err
	}
	err = json.Unmarshal(data, &result)
	if err != nil || key == "" || header.Get(wire.HeaderIdempotent) != "" {
		return result, err
	}
	consequence := "a repeat would add another"
	if repeated {
		consequence = "an earlier attempt may have added it too"
	}
	return result, wire.Errorf(Conflict,
		"the node took the message but ignored its idempotency key, so %s; upgrade the node", consequence)
}

// Send puts a message in the node's outbox for another, or for all if to is 0, and gives its id.
func (c *Client) Send(ctx context.Context, to uint64, topic string, body []byte) (string, error) {
	return c.SendWithKey(ctx, to, topic, body, "")
}

// SendWithKey is Send with an idempotency key, under which it tries again for up to RetryFor.
// A repeat gives the same id, and no node receives the message twice.
// A node of the first release takes the message but ignores the key, which gives the id and a Conflict error.
func (c *Client) SendWithKey(ctx context.Context, to uint64, topic string, body []byte, key string) (string, error) {
	out := wire.Outgoing{Topic: topic, Payload: wire.NewPayload(body)}
	if to != 0 {
		out.To = &to
	}
	accepted, err := postWithKey[wire.Outgoing](ctx, c, "/v1/bus/send", out, key)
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
	// After is the Cursor of the last message that was read, which holds on every node. It may also be a message's id,
	// which stands for its place on the node that is asked.
	After string
	Limit int
	// Ordered reads a stream by Lamport time and id instead of in the node's order.
	Ordered bool
}

func (r Read) query() string {
	query := url.Values{"after": {r.After}, "limit": {strconv.Itoa(cmp.Or(r.Limit, wire.DefaultPage))}}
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
	page, err := c.MessagesPage(ctx, topic, r)
	return page.Messages, err
}

// MessagesPage is Messages, and also tells whether more may follow. If the last message has a Cursor, that is certain.
func (c *Client) MessagesPage(ctx context.Context, topic string, r Read) (Page[BusMessage], error) {
	page, err := fetch[Page[BusMessage]](ctx, c, http.MethodGet, inboxPath(topic, r), nil)
	if last := len(page.Messages) - 1; last >= 0 && page.Messages[last].Cursor == "" {
		page.More = page.More || isFull(page.Messages, r)
	}
	return page, err
}

// isFull reports whether a page has reached a limit. A node of the first release gives no other sign that more follows.
func isFull[T interface{ Bytes() []byte }](messages []T, r Read) bool {
	size := 0
	for _, m := range messages {
		size += len(m.Bytes())
	}
	return len(messages) >= min(cmp.Or(r.Limit, wire.DefaultPage), wire.MaxPage) || size >= wire.MaxPageSize
}

// CursorNode gives the node that gave a cursor out, or 0 if the text is no cursor.
func CursorNode(cursor string) uint64 { return wire.CursorNode(cursor) }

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

// FollowMessages passes visit what the node has received past a cursor or an id, and then each message as it comes,
// until ctx ends or there is an error. If the connection breaks, it goes on where it was, trying for up to RetryFor.
// It stays with the node that it first reached, since each has an inbox of its own.
func (c *Client) FollowMessages(ctx context.Context, topic, after string, visit func(BusMessage) error) error {
	f := follower[BusMessage]{
		Client: c, after: after,
		path: func(after string) string { return inboxPath(topic, Read{After: after}) },
		visit: func(m BusMessage, eventID string) error {
			m.Cursor = eventID
			return visit(m)
		},
	}
	return f.follow(ctx)
}
