package api

import (
	"strconv"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// source is a log as the API reads it.
type source[T any] struct {
	part string // for metrics
	// name sets it apart from the cluster's other logs.
	name string
	// position finds a message by its id.
	position func(id string) (uint64, error)
	// resume gives the position from which to read on for a cursor, and marks the marks of a position.
	resume func(feed.Cursor) (uint64, error)
	marks  func(position uint64) ([]feed.Mark, error)
	// read gives up to limit messages past a position, and the position from which to go
	// on. That is the same one only if there is nothing more.
	read func(after uint64, limit int) ([]entry[T], uint64, error)
	// grown gives a channel that closes when there may be more to read than now.
	grown func() <-chan struct{}
	// setCursor puts a cursor into a message. It is nil for an order that has no cursors.
	setCursor func(*T, string)
}

// entry is a message with its place in the log.
type entry[T any] struct {
	message  T
	size     int
	position uint64
	mark     feed.Mark
}

// reader is one request's way through a source.
type reader[T any] struct {
	source[T]
	log string
	// start is the position at which it began, and after the one up to which it has read.
	start, after uint64
	// given is the cursor that the request came with, and cursor covers what has been passed on since as well.
	given, cursor feed.Cursor
	// unmarked is set while the cursor lacks the marks of what lies before start.
	unmarked bool
}

// newReader starts past a cursor, a message's id, or a position.
func newReader[T any](s *Server, from source[T], after string) (r *reader[T], err error) {
	r = &reader[T]{source: from, log: s.Courier.Bus.Cluster + " " + from.part + " " + from.name}
	if wire.IsCursor(after) {
		r.given, err = feed.ParseCursor(r.log, after)
		if err != nil {
			return nil, err
		}
		r.start, err = from.resume(r.given)
	} else {
		r.unmarked = true
		r.start, err = strconv.ParseUint(after, 10, 64)
		if err != nil {
			r.start, err = from.position(after)
		}
	}
	r.after, r.cursor = r.start, r.given.Clone()
	r.cursor.Node, r.cursor.Position = s.Router.Node, r.start
	return r, err
}

// next reads up to limit messages, and leaves out those that the client had from another node.
// So it may give none before the end.
func (r *reader[T]) next(limit int) (fresh []entry[T], atEnd bool, err error) {
	entries, after, err := r.read(r.after, limit)
	if err != nil {
		return nil, false, err
	}
	for _, e := range entries {
		if e.mark.Seq > r.given.Seq(e.mark.Lane) {
			fresh = append(fresh, e)
		}
	}
	atEnd = after == r.after
	r.after = after
	return fresh, atEnd, nil
}

// pass moves the cursor past a message that the client gets.
func (r *reader[T]) pass(e entry[T]) {
	r.cursor.Position = e.position
	r.cursor.Advance(e.mark)
}

// cursorText looks the marks up only once they are needed, since many polls find no message.
func (r *reader[T]) cursorText() (string, error) {
	if r.unmarked {
		marks, err := r.marks(r.start)
		if err != nil {
			return "", err
		}
		for _, mark := range marks {
			r.cursor.Advance(mark)
		}
		r.unmarked = false
	}
	return r.cursor.Text(r.log), nil
}

// page reads until it has limit messages or wire.MaxPageSize bytes, and then looks whether there is another.
func (r *reader[T]) page(limit int) (wire.Page[T], error) {
	page := wire.Page[T]{Messages: []T{}}
	for size, atEnd := 0, false; !atEnd && !page.More; {
		var entries []entry[T]
		var err error
		entries, atEnd, err = r.next(min(limit-len(page.Messages)+1, defaultPage))
		if err != nil {
			return page, err
		}
		for _, e := range entries {
			page.More = len(page.Messages) == limit || size >= wire.MaxPageSize
			if page.More {
				break
			}
			r.pass(e)
			page.Messages = append(page.Messages, e.message)
			size += e.size
		}
	}
	if len(page.Messages) == 0 || r.setCursor == nil {
		return page, nil
	}
	cursor, err := r.cursorText()
	r.setCursor(&page.Messages[len(page.Messages)-1], cursor)
	return page, err
}
