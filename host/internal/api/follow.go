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
	defaultPage, maxPage = 1000, 100_000
	// maxPageSize ends a page early, whatever its limit.
	maxPageSize  = 16 << 20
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
	text, err := r.openingEvent()
	if err != nil {
		return err
	}
	w, control := c.Response(), http.NewResponseController(c.Response().Writer)
	setEventHeaders(w.Header())
	if c.Request().Method == http.MethodHead {
		return c.NoContent(http.StatusOK)
	}
	ticker := time.NewTicker(keepAlive)
	defer ticker.Stop()
	for ; ctx.Err() == nil; text = text[:0] {
		grown := r.grown()
		var atEnd bool
		text, atEnd, err = r.appendEvents(text)
		if err != nil {
			return err
		}
		if len(text) == 0 && atEnd {
			select {
			case <-grown:
				continue
			case <-ctx.Done():
				return nil
			case <-ticker.C:
				text = append(text, emptyComment...)
			}
		}
		if err := emit(w, control, text); err != nil {
			if errors.Is(err, os.ErrDeadlineExceeded) {
				s.Metrics.Refuse(r.part, "slow_subscriber")
			}
			return nil
		}
	}
	return nil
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

// appendEvents adds the next messages to text.
func (r *reader[T]) appendEvents(text []byte) (_ []byte, atEnd bool, _ error) {
	entries, atEnd, err := r.next(defaultPage)
	if err != nil {
		return nil, false, err
	}
	for _, e := range entries {
		r.pass(e)
		cursor, err := r.cursorText()
		if err != nil {
			return nil, false, err
		}
		data, _ := json.Marshal(e.message) // which escapes every line break, and can't fail on these
		text = fmt.Appendf(text, "id: %s\ndata: %s\n\n", cursor, data)
	}
	return text, atEnd, nil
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
	for piece := range slices.Chunk(events, 64<<10) {
		_ = control.SetWriteDeadline(time.Now().Add(followerTimeout)) // an embedder's ResponseWriter may have none
		if _, err := w.Write(piece); err != nil {
			return err
		}
	}
	err := control.Flush()
	_ = control.SetWriteDeadline(time.Time{})
	return err
}
