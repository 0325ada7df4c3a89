package api

import (
	"cmp"
	"net/http"
	"strconv"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/bus"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// maxMessageJSON fits the largest body with every byte escaped.
	maxMessageJSON = 7 * abi.MaxMessageSize
	requestTimeout = 10 * time.Second
	// outboxSample is how many of each outbox's messages are listed.
	outboxSample = 100
	// maxIdempotencyKey is in bytes, and the same as for a call.
	maxIdempotencyKey = 256
)

// withMessage reads a request's JSON into a value that has a wire.Payload.
func withMessage[T interface{ Check() error }](s *Server, c echo.Context, part string, use func(T) error) error {
	read := false
	err := s.withBody(c, "the message", maxMessageJSON, func(text []byte) error {
		var value T
		read = true
		if err := document.DecodeJSON(text, &value, true); err != nil {
			return err
		}
		if err := value.Check(); err != nil {
			return err
		}
		return use(value)
	})
	if !read && wire.CodeOf(err) == wire.TooLarge {
		s.Metrics.Refuse(part, "too_large")
	}
	return err
}

func accepted(c echo.Context, id string, err error) error {
	if err == nil {
		writeJSON(c.Response(), http.StatusAccepted, wire.Outgoing{ID: id})
	}
	return err
}

func idempotencyKey(c echo.Context) (string, error) {
	key := c.Request().Header.Get(wire.HeaderIdempotencyKey)
	if len(key) > maxIdempotencyKey {
		return "", wire.Errorf(wire.TooLarge, "the idempotency key has %d bytes; the limit is %d",
			len(key), maxIdempotencyKey)
	}
	return key, nil
}

// acknowledgeKey tells the sender of a message that its key, if any, was honoured.
func acknowledgeKey(c echo.Context, key string, replayed bool) {
	if key != "" {
		c.Response().Header().Set(wire.HeaderIdempotent, "true")
	}
	if replayed {
		c.Response().Header().Set(wire.HeaderReplayed, "true")
	}
}

func (s *Server) busSend(c echo.Context) error {
	key, err := idempotencyKey(c)
	if err != nil {
		return err
	}
	return withMessage(s, c, "bus", func(out wire.Outgoing) error {
		submission := bus.Submission{To: out.To, Topic: out.Topic, Body: out.Bytes(), Key: key}
		id, replayed, err := s.Courier.Bus.Submit(submission)
		if err == nil {
			acknowledgeKey(c, key, replayed)
		}
		return accepted(c, id, err)
	})
}

func (s *Server) busRequest(c echo.Context) error {
	return withMessage(s, c, "bus", func(out wire.Outgoing) error {
		timeout := cmp.Or(time.Duration(out.Timeout), requestTimeout)
		if out.To == nil || timeout > bus.MaxTimeout {
			return wire.Errorf(wire.Invalid, "a request needs a node in to, and a timeout of %s at most", bus.MaxTimeout)
		}
		ctx, done, err := s.beginWait(c)
		if err != nil {
			return err
		}
		defer done()
		m, err := s.Courier.Bus.Ask(ctx, *out.To, bus.Message{ID: bus.NewID(), Topic: out.Topic, Body: out.Bytes()}, timeout)
		return reply(c, wire.BusMessage{ID: m.Answers, From: *out.To, Topic: m.Topic, Payload: wire.NewPayload(m.Body)}, err)
	})
}

func (s *Server) busReply(c echo.Context) error {
	return withMessage(s, c, "bus", func(out wire.Outgoing) error { return accepted(c, out.ID, s.Courier.Bus.Answer(out.ID, out.Bytes())) })
}

// busMessages has a cursor keep a position for each node that its reader has been to, since the inboxes differ.
func (s *Server) busMessages(c echo.Context) error {
	b, topic := s.Courier.Bus, cmp.Or(c.QueryParam("topic"), "*")
	lane := strconv.FormatUint(b.Node, 10)
	return serveSource(s, c, source[wire.BusMessage]{
		part:     "bus",
		position: b.Position,
		resume: func(cursor feed.Cursor) (uint64, error) {
			// A reader of some topics may have missed nothing, and the topics of dropped messages are not kept.
			after := cursor.Seq(lane)
			if topic == "*" && after > 0 && after < b.Tip().Trimmed {
				return 0, wire.Errorf(wire.NotFound, "messages that come after this cursor are past retention "+
					"on this node; read without a cursor to get those that are left")
			}
			return after, nil
		},
		marks:     func(position uint64) ([]feed.Mark, error) { return []feed.Mark{{Lane: lane, Seq: position}}, nil },
		grown:     func() <-chan struct{} { return b.Tip().Grown },
		setCursor: func(m *wire.BusMessage, cursor string) { m.Cursor = cursor },
		read: func(after uint64, limit int) (matching []entry[wire.BusMessage], next uint64, err error) {
			received, err := b.Read(after, defaultPage)
			for i := 0; i < len(received) && len(matching) < limit; i++ {
				if m := received[i]; wire.Matches(topic, m.Topic) {
					matching = append(matching, entry[wire.BusMessage]{
						message: describeReceived(m), size: len(m.Body), position: m.Position,
						mark: feed.Mark{Lane: lane, Seq: m.Position},
					})
				}
				after = received[i].Position
			}
			return matching, after, err
		},
	})
}

func describeReceived(m bus.Received) wire.BusMessage {
	return wire.BusMessage{
		ID: m.ID, From: m.From, Topic: m.Topic, Payload: wire.NewPayload(m.Body),
		Request: m.Kind == bus.Request, Seq: m.Position, Time: m.Time,
	}
}

func (s *Server) outbox(c echo.Context) error {
	limit, err := pageLimit(c)
	if err != nil {
		return err
	}
	outboxes, err := s.Courier.Bus.Outbox(outboxSample)
	if err != nil {
		return err
	}
	done, err := s.beginPeerQuery(c)
	if err != nil {
		return err
	}
	defer done()
	letters, err := s.Courier.AllLetters(c.Request().Context(), afterName(c), limit)
	return reply(c, wire.Spool{Outboxes: outboxes, DeadLetters: letters}, err)
}

func (s *Server) hurryOutbox(c echo.Context) error {
	s.Courier.Bus.Hurry()
	return c.NoContent(http.StatusNoContent)
}

func (s *Server) settleLetter(c echo.Context) error {
	retry := c.Request().Method != http.MethodDelete
	return noContent(c, s.Courier.SettleLetter(c.Request().Context(), c.Param("name"), retry))
}
