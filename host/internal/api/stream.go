package api

import (
	"cmp"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/stream"
	"github.com/meshhost/meshhost/host/internal/wire"
)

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
	return reply(c, wire.StreamList{Streams: s.Courier.Streams.List()}, nil)
}

func (s *Server) appendMessage(c echo.Context) error {
	return withMessage(s, c, "stream", func(payload wire.Payload) error {
		m, err := s.Courier.Streams.Append(c.Param("name"), payload.Bytes())
		if err != nil {
			return err
		}
		return reply(c, describeMessage(stream.Delivered{Message: m}), nil)
	})
}

// streamMessages takes a stream that this node has not heard of for an empty one.
func (s *Server) streamMessages(c echo.Context) error {
	name, order, streams := c.Param("name"), cmp.Or(c.QueryParam("order"), "delivery"), s.Courier.Streams
	read := map[string]func(*stream.Stream, uint64, int) ([]stream.Delivered, error){"delivery": (*stream.Stream).Read, "lamport": (*stream.Stream).ReadOrdered}[order]
	if err := wire.CheckStream(name); err != nil {
		return err
	} else if read == nil || order != "delivery" && wantsEvents(c) {
		return wire.Errorf(wire.Invalid, "order is %.40q; it must be delivery, or lamport for a read that is not live", order)
	}
	return serveSource(s, c, source[wire.StreamMessage]{
		part:     "stream",
		describe: func(m wire.StreamMessage) (string, int) { return m.ID, len(m.Bytes()) },
		position: func(id string) (uint64, error) {
			if found := streams.Directory().Streams[name]; found != nil {
				return found.Position(id)
			}
			return 0, wire.Errorf(wire.NotFound, "this node has no messages in stream %s", name)
		},
		grown: func() <-chan struct{} {
			directory := streams.Directory()
			if found := directory.Streams[name]; found != nil {
				return found.Tip().Grown
			}
			return directory.Grown
		},
		read: func(after uint64, limit int) (page []wire.StreamMessage, next uint64, err error) {
			var messages []stream.Delivered
			if found := streams.Directory().Streams[name]; found != nil {
				messages, err = read(found, after, limit)
			}
			for i := 0; i < len(messages) && err == nil; i++ {
				page, after = append(page, describeMessage(messages[i])), messages[i].Position
			}
			return page, after, err
		},
	})
}
