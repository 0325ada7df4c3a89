package api

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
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
)

// source is a log as the API reads it.
type source[T any] struct {
	part string // for metrics
	// position finds a message by its id.
	position func(id string) (uint64, error)
	// read gives up to limit messages past a position, and the position from which to go
	// on. That is the same one only if there is nothing more.
	read func(after uint64, limit int) ([]T, uint64, error)
	// grown gives a channel that closes when there may be more to read than now.
	grown    func() <-chan struct{}
	describe func(T) (id string, size int)
}

func pageLimit(c echo.Context) (int, error) {
	limit, err := count(c, "limit")
	return min(cmp.Or(limit, defaultPage), maxPage), err
}

// serveSource answers with a page, or with events for as long as the client listens.
func serveSource[T any](s *Server, c echo.Context, from source[T]) error {
	cursor := cmp.Or(c.Request().Header.Get("Last-Event-ID"), c.QueryParam("after"), "0")
	after, err := strconv.ParseUint(cursor, 10, 64)
	if err != nil {
		after, err = from.position(cursor)
	}
	limit, limitErr := pageLimit(c)
	if err = cmp.Or(err, limitErr); err != nil {
		return err
	}
	if wantsEvents(c) {
		return follow(s, c, from, after)
	}
	page := wire.Page[T]{Messages: []T{}}
	for size, last := 0, ^after; len(page.Messages) < limit && size < maxPageSize && last != after; {
		var messages []T
		last = after
		if messages, after, err = from.read(after, min(limit-len(page.Messages), defaultPage)); err != nil {
			return err
		}
		for _, m := range messages {
			_, bytes := from.describe(m)
			page.Messages, size = append(page.Messages, m), size+bytes
		}
	}
	return reply(c, page, nil)
}

func wantsEvents(c echo.Context) bool {
	return strings.Contains(c.Request().Header.Get("Accept"), "text/event-stream")
}

// follow keeps no queue for its reader, only a position in the log.
func follow[T any](s *Server, c echo.Context, from source[T], after uint64) error {
	defer s.followers.Add(-1)
	if s.followers.Add(1) > maxFollowers {
		s.Metrics.Refuse(from.part, "too_many_subscribers")
		return wire.Errorf(wire.Overloaded, "this node already has %d live readers", maxFollowers)
	}
	ctx, done, err := s.beginWait(c)
	if err != nil {
		return err
	}
	defer done()
	w, control := c.Response(), http.NewResponseController(c.Response().Writer)
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	ticker := time.NewTicker(keepAlive)
	defer ticker.Stop()
	for events := []byte(":\n\n"); ctx.Err() == nil; events = events[:0] {
		grown := from.grown()
		messages, next, err := from.read(after, defaultPage)
		if err != nil {
			return err
		}
		for _, m := range messages {
			id, _ := from.describe(m)
			text, _ := json.Marshal(m) // which escapes every line break, and can't fail on these
			events = fmt.Appendf(events, "id: %s\ndata: %s\n\n", id, text)
		}
		if len(events) == 0 && next == after {
			select {
			case <-grown:
				continue
			case <-ctx.Done():
				return nil
			case <-ticker.C:
				events = append(events, ":\n\n"...)
			}
		}
		after = next
		if err := emit(w, control, events); err != nil {
			if errors.Is(err, os.ErrDeadlineExceeded) {
				s.Metrics.Refuse(from.part, "slow_subscriber")
			}
			return nil
		}
	}
	return nil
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
