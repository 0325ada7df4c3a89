package api

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	defaultPage, maxPage = wire.DefaultPage, wire.MaxPage
	// writeSize is about how much of a live reader's events is gathered before it is written.
	writeSize    = 64 << 10
	maxFollowers = 1024
	// followerTimeout is how long a live reader may leave what it was sent unread.
	followerTimeout = 5 * time.Second
	keepAlive       = 15 * time.Second
	// reconnectDelay is how long a live reader that was refused is told to wait.
	reconnectDelay = time.Second

	headerLastEventID = "Last-Event-ID"
	emptyComment      = ":\n\n"
)

func pageLimit(c echo.Context) (int, error) {
	limit, err := count(c, "limit")
	return min(cmp.Or(limit, defaultPage), maxPage), err
}

// serveSource answers with a page, or with events for as long as the client listens.
func serveSource[T any](s *Server, c echo.Context, from source[T]) error {
	r, err := newReader(s, from, cmp.Or(c.Request().Header.Get(headerLastEventID), c.QueryParam("after"), "0"))
	if err != nil {
		return err
	}
	limit, err := pageLimit(c)
	if err != nil {
		return err
	}
	if wantsEvents(c.Request()) {
		return follow(s, c, r)
	}
	page, err := r.page(limit)
	return reply(c, page, err)
}

func wantsEvents(r *http.Request) bool {
	return strings.Contains(r.Header.Get("Accept"), string(events))
}

// follow keeps no queue for its reader, only a position in the log.
func follow[T any](s *Server, c echo.Context, r *reader[T]) error {
	defer s.followers.Add(-1)
	if s.followers.Add(1) > maxFollowers {
		s.Metrics.Refuse(r.part, "too_many_subscribers")
		return wire.Errorf(wire.Overloaded, "this node already has %d live readers", maxFollowers)
	}
	ctx, done, err := s.beginWait(c)
	if err != nil {
		return err
	}
	defer done()
	opening, err := r.openingEvent()
	if err != nil {
		return err
	}
	w, control := c.Response(), http.NewResponseController(c.Response().Writer)
	setEventHeaders(w.Header())
	if c.Request().Method == http.MethodHead {
		return c.NoContent(http.StatusOK)
	}
	// The first events go out with the opening one, so that a log that can't be read still gets an error's status.
	var writeErr error
	send := func(text []byte) error {
		if opening != nil {
			text, opening = append(opening, text...), nil
		}
		writeErr = emit(w, control, text)
		return writeErr
	}
	ticker := time.NewTicker(keepAlive)
	defer ticker.Stop()
	for err == nil && ctx.Err() == nil {
		grown := r.grown()
		var atEnd bool
		atEnd, err = r.sendEvents(send)
		if err == nil && opening != nil {
			err = send(nil)
		}
		if err != nil || !atEnd {
			continue
		}
		select {
		case <-grown:
		case <-ctx.Done():
		case <-ticker.C:
			err = send([]byte(emptyComment))
		}
	}
	if errors.Is(writeErr, os.ErrDeadlineExceeded) {
		s.Metrics.Refuse(r.part, "slow_subscriber")
	}
	if writeErr != nil {
		return nil // there is nobody left to tell
	}
	return err
}

func setEventHeaders(header http.Header) {
	header.Set("Content-Type", string(events))
	header.Set("Cache-Control", "no-store")
}

// openingEvent gives a reader that came with an id or a position its cursor at once. If it lost the connection before
// the first message, it would otherwise take that id to another node.
func (r *reader[T]) openingEvent() ([]byte, error) {
	if !r.unmarked || r.start == 0 {
		return []byte(emptyComment), nil
	}
	cursor, err := r.cursorText()
	return fmt.Appendf(nil, "id: %s\n\n", cursor), err
}

// sendEvents sends the next messages, about writeSize at a time. Each event has a cursor of up to several KiB, so a
// page of them is large however small the messages are. The buffer is its own, so that a waiting reader holds none.
func (r *reader[T]) sendEvents(send func([]byte) error) (atEnd bool, _ error) {
	entries, atEnd, err := r.next(defaultPage)
	if err != nil {
		return false, err
	}
	var text []byte
	for i, e := range entries {
		r.pass(e)
		cursor, err := r.cursorText()
		if err != nil {
			return false, err
		}
		data, _ := json.Marshal(e.message) // which escapes every line break, and can't fail on these
		text = fmt.Appendf(text, "id: %s\ndata: %s\n\n", cursor, data)
		if len(text) < writeSize && i < len(entries)-1 {
			continue
		}
		if err := send(text); err != nil {
			return false, err
		}
		text = text[:0]
	}
	return atEnd, nil
}

var liveRoute = regexp.MustCompile(`^/v1/(bus|streams/[^/]+)/messages$`)

// deferLiveReader answers a live reader's passing refusal with an event stream that ends at once, and reports whether
// it did. A browser's EventSource connects again after that, while any other status than 200 closes it for good.
//
// Other clients can act on a 429, and so still get it. An EventSource is known by its Cache-Control header.
func deferLiveReader(w http.ResponseWriter, r *http.Request, refusal *wire.Error) bool {
	passing := refusal.Code == wire.Unavailable ||
		refusal.Code == wire.Overloaded && r.Header.Get("Cache-Control") == "no-cache"
	if !passing || r.Method != http.MethodGet || !wantsEvents(r) || !liveRoute.MatchString(r.URL.Path) {
		return false
	}
	setEventHeaders(w.Header())
	w.Header().Set(wire.HeaderRefused, string(refusal.Code))
	// The reason is a comment, since clients take any data for a message. The write fails only if the client has gone.
	_, _ = fmt.Fprintf(w, ": %q\nretry: %d\n\n", refusal.Message, reconnectDelay.Milliseconds())
	return true
}

// emit gives each piece its own deadline, so a slow reader stays and one that has stopped is cut off.
func emit(w io.Writer, control *http.ResponseController, events []byte) error {
	for piece := range slices.Chunk(events, writeSize) {
		_ = control.SetWriteDeadline(time.Now().Add(followerTimeout)) // an embedder's ResponseWriter may have none
		if _, err := w.Write(piece); err != nil {
			return err
		}
	}
	err := control.Flush()
	_ = control.SetWriteDeadline(time.Time{})
	return err
}
