package client

import (
	"context"
	"net/http"
	"net/url"
	"strconv"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies of the streams' routes.
type (
	Stream        = wire.Stream
	StreamList    = wire.StreamList
	StreamMessage = wire.StreamMessage
)

func streamPath(name string) string { return "/v1/streams/" + url.PathEscape(name) }

// Append adds a message to a stream, and returns once it is durable on the node.
func (c *Client) Append(ctx context.Context, stream string, body []byte) (StreamMessage, error) {
	return c.AppendWithKey(ctx, stream, body, "")
}

// AppendWithKey is Append with an idempotency key, under which it tries again for up to RetryFor.
// A repeat gives the first message, on every node that this has reached.
// A node of the first release appends but ignores the key, which gives the message and a Conflict error.
func (c *Client) AppendWithKey(ctx context.Context, stream string, body []byte, key string) (StreamMessage, error) {
	return postWithKey[StreamMessage](ctx, c, streamPath(stream)+"/messages", wire.NewPayload(body), key)
}

// ReadStream reads the node's copy of a stream.
func (c *Client) ReadStream(ctx context.Context, stream string, r Read) ([]StreamMessage, error) {
	page, err := c.ReadStreamPage(ctx, stream, r)
	return page.Messages, err
}

// ReadStreamPage is ReadStream, and also tells whether more may follow, as MessagesPage does.
func (c *Client) ReadStreamPage(ctx context.Context, stream string, r Read) (Page[StreamMessage], error) {
	page, err := fetch[Page[StreamMessage]](ctx, c, http.MethodGet, streamPath(stream)+"/messages"+r.query(), nil)
	if last := len(page.Messages) - 1; last >= 0 && page.Messages[last].Cursor == "" {
		page.More = page.More || isFull(page.Messages, r)
	}
	return page, err
}

// FollowStream is FollowMessages for a stream, which it goes on reading at another node if its own is lost.
func (c *Client) FollowStream(ctx context.Context, stream, after string, visit func(StreamMessage) error) error {
	f := follower[StreamMessage]{
		Client: c, after: after, roams: true,
		path: func(after string) string { return streamPath(stream) + "/messages" + Read{After: after}.query() },
		visit: func(m StreamMessage, eventID string) error {
			m.Cursor = eventID
			return visit(m)
		},
	}
	return f.follow(ctx)
}

// StreamQuery says which streams to list. The zero value is the first 2,000.
type StreamQuery struct {
	Prefix string
	// After is the Next of the page before.
	After string
	Limit int
}

// ListStreams gives a page of the node's streams that have messages, by name.
func (c *Client) ListStreams(ctx context.Context, q StreamQuery) (StreamList, error) {
	query := url.Values{"prefix": {q.Prefix}, "after": {q.After}}
	if q.Limit != 0 {
		query.Set("limit", strconv.Itoa(q.Limit))
	}
	return fetch[StreamList](ctx, c, http.MethodGet, "/v1/streams?"+query.Encode(), nil)
}

// Streams lists all of the node's streams that have messages, in as many requests as that takes.
func (c *Client) Streams(ctx context.Context) ([]Stream, error) {
	streams := []Stream{}
	for after := ""; ; {
		page, err := c.ListStreams(ctx, StreamQuery{After: after})
		if err != nil {
			return nil, err
		}
		streams = append(streams, page.Streams...)
		if page.Next == "" {
			return streams, nil
		}
		after = page.Next
	}
}

// DeleteStream erases a stream's messages on all nodes. The name can be used again.
func (c *Client) DeleteStream(ctx context.Context, stream string) error {
	_, err := c.manage(ctx, http.MethodDelete, streamPath(stream), nil)
	return err
}
