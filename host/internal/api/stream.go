package api

import (
	"cmp"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/stream"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The default page of streams has as many as a node of the first release could hold, since its clients read one page.
const defaultStreamPage, maxStreamPage = 2000, 10_000

func describeMessage(m stream.Delivered) wire.StreamMessage {
	out := wire.StreamMessage{
		ID: m.ID.String(), Sender: m.Sender, Lamport: m.Lamport, Parents: make([]string, len(m.Parents)),
		Payload: wire.NewPayload(m.Body), Origin: m.Origin, Seq: m.Position, Time: m.Time,
	}
	for i, parent := range m.Parents {
		out.Parents[i] = parent.ID.String()
	}
	return out
}

func (s *Server) listStreams(c echo.Context) error {
	limit, err := count(c, "limit")
	if err != nil {
		return err
	}
	if limit == 0 {
		limit = defaultStreamPage
	}
	prefix, after := c.QueryParam("prefix"), c.QueryParam("after")
	if max(len(prefix), len(after)) > abi.MaxNameSize {
		return wire.Errorf(wire.Invalid, "prefix and after can have up to %d bytes, as a stream's name can", abi.MaxNameSize)
	}
	list, err := s.Courier.Streams.List(prefix, after, min(limit, maxStreamPage))
	return reply(c, list, err)
}

func (s *Server) deleteStream(c echo.Context) error {
	return noContent(c, s.Courier.Streams.Delete(c.Request().Context(), c.Param("name")))
}

func (s *Server) appendMessage(c echo.Context) error {
	key, err := idempotencyKey(c)
	if err != nil {
		return err
	}
	return withMessage(s, c, "stream", func(payload wire.Payload) error {
		m, replayed, err := s.Courier.Streams.Append(c.Request().Context(), c.Param("name"), key, payload.Bytes())
		if err != nil {
			return err
		}
		acknowledgeKey(c, key, replayed)
		return reply(c, describeMessage(stream.Delivered{Message: m}), nil)
	})
}

// streamMessages takes a stream that this node has not heard of for an empty one.
func (s *Server) streamMessages(c echo.Context) error {
	name, order, streams := c.Param("name"), cmp.Or(c.QueryParam("order"), "delivery"), s.Courier.Streams
	if err := wire.CheckStream(name); err != nil {
		return err
	}
	from := source[wire.StreamMessage]{
		part:      "stream",
		name:      name,
		position:  func(id string) (uint64, error) { return streams.Position(name, id) },
		resume:    func(cursor feed.Cursor) (uint64, error) { return streams.Resume(name, cursor) },
		marks:     func(position uint64) ([]feed.Mark, error) { return streams.Marks(name, position) },
		grown:     func() <-chan struct{} { return streams.Grown(name) },
		setCursor: func(m *wire.StreamMessage, cursor string) { m.Cursor = cursor },
	}
	read := streams.Read
	if order == "lamport" && !wantsEvents(c.Request()) {
		read, from.setCursor = streams.ReadOrdered, nil
		from.resume = func(feed.Cursor) (uint64, error) {
			return 0, wire.Errorf(wire.Invalid, "in Lamport order, after must be a message's id and not a cursor")
		}
	} else if order != "delivery" {
		return wire.Errorf(wire.Invalid, "order is %.40q; it must be delivery, or lamport for a read that is not live", order)
	}
	from.read = func(after uint64, limit int) (entries []entry[wire.StreamMessage], next uint64, err error) {
		messages, err := read(name, after, limit)
		for _, m := range messages {
			entries = append(entries, entry[wire.StreamMessage]{
				message: describeMessage(m), size: len(m.Body), position: m.Position,
				mark: feed.Mark{Lane: m.Author, Seq: m.Lamport},
			})
			after = m.Position
		}
		return entries, after, err
	}
	return serveSource(s, c, from)
}
