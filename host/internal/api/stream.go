package api

import (
	"cmp"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/abi"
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
	return withMessage(s, c, "stream", func(payload wire.Payload) error {
		m, err := s.Courier.Streams.Append(c.Request().Context(), c.Param("name"), payload.Bytes())
		if err != nil {
			return err
		}
		return reply(c, describeMessage(stream.Delivered{Message: m}), nil)
	})
}

// streamMessages takes a stream that this node has not heard of for an empty one.
func (s *Server) streamMessages(c echo.Context) error {
	name, order, streams := c.Param("name"), cmp.Or(c.QueryParam("order"), "delivery"), s.Courier.Streams
	if err := wire.CheckStream(name); err != nil {
		return err
	}
	read := streams.Read
	if order == "lamport" && !wantsEvents(c) {
		read = streams.ReadOrdered
	} else if order != "delivery" {
		return wire.Errorf(wire.Invalid, "order is %.40q; it must be delivery, or lamport for a read that is not live", order)
	}
	return serveSource(s, c, source[wire.StreamMessage]{
		part:     "stream",
		describe: func(m wire.StreamMessage) (string, int) { return m.ID, len(m.Bytes()) },
		position: func(id string) (uint64, error) { return streams.Position(name, id) },
		grown:    func() <-chan struct{} { return streams.Grown(name) },
		read: func(after uint64, limit int) (page []wire.StreamMessage, next uint64, err error) {
			messages, err := read(name, after, limit)
			for _, m := range messages {
				page, after = append(page, describeMessage(m)), m.Position
			}
			return page, after, err
		},
	})
}
