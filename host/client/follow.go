package client

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// silenceLimit is how long a live reader waits for a byte. A node sends a comment every 15 s.
const silenceLimit = 40 * time.Second

// follower is a live reader that outlasts its connections.
type follower[T any] struct {
	*Client
	// path gives the route that starts past a cursor or an id.
	path func(after string) string
	// visit takes a message with the id of its event.
	visit func(message T, eventID string) error
	// roams says that all nodes have the log, so that another can go on from a cursor.
	roams bool
	// after is the id of the last event, and node the one that last took the request.
	after, node string
	// inbox is the node whose cursors an inbox's follower has been given, or 0 before the first.
	inbox uint64
}

// follow tries each node once. After one has answered, it connects again for up to RetryFor whenever that is lost.
func (f *follower[T]) follow(ctx context.Context) error {
	e := &f.endpoints
	e.update(func(*Connection) { e.streams++ })
	defer e.update(func(*Connection) { e.streams-- })
	var deadline time.Time
	var gap error // a node's not_found since the last connection, which says more than that another is down
	for failures, pause := 1, minBackoff; ; failures++ {
		url := e.pick()
		// An id or a position, unlike a cursor, would make another node skip messages.
		if f.node != "" && (!f.roams || f.after != "" && !wire.IsCursor(f.after)) {
			url = f.node
		}
		connected, err := f.listen(ctx, url)
		lost, isLost := errors.AsType[lostConnection](err)
		if !isLost {
			return err
		}
		if ctx.Err() != nil {
			return lost.error
		}
		e.abandon(url)
		if CodeOf(lost.error) == NotFound {
			gap = lost.error
		}
		if connected {
			gap = nil
			failures, pause, deadline = 0, minBackoff, time.Now().Add(f.options.RetryFor)
		}
		neverRetries := connected && f.options.RetryFor < 0
		if neverRetries || failures >= len(e.urls) && !time.Now().Before(deadline) {
			e.update(func(now *Connection) { now.State = Failed })
			return cmp.Or(gap, lost.error)
		}
		select {
		case <-time.After(pause/2 + rand.N(pause)):
		case <-ctx.Done():
			return ctx.Err()
		}
		pause = min(2*pause, maxBackoff)
	}
}

// lostConnection is a failure that another attempt may overcome.
type lostConnection struct{ error }

// cursorRefused decides what a node's not_found for the cursor means. It is final only from the node that last took the
// request, since another may have trimmed sooner, or be of the first release.
func (f *follower[T]) cursorRefused(url string, answer *Error) error {
	// A node of the first release takes the cursor for a message's id. A proxy can put one behind any URL.
	isReleased := strings.Contains(answer.Message, `no message "`+wire.CursorPrefix)
	switch {
	case isReleased && f.node != "":
		return lostConnection{wire.Errorf(Unavailable, "the node at %s is too old to go on from a cursor", url)}
	case f.roams && url != f.node:
		return lostConnection{answer}
	}
	return answer
}

// staysWithInbox reports whether an event is of the inbox that is being followed. A proxy may lead to another node,
// which would start its own from the beginning.
func (f *follower[T]) staysWithInbox(eventID string) bool {
	node := wire.CursorNode(eventID)
	if f.roams || node == 0 {
		return true
	}
	f.inbox = cmp.Or(f.inbox, node)
	return node == f.inbox
}

// listen reads one connection to its end. It reports whether the node took the request.
func (f *follower[T]) listen(ctx context.Context, url string) (connected bool, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(silenceLimit, func() { cancel(errSilent) })
	defer silence.Stop()

	r := request{method: http.MethodGet, path: f.path(f.after), accept: "text/event-stream"}
	response, err := f.open(ctx, url, r)
	answer, answered := errors.AsType[*Error](err)
	if answered && answer.Code == NotFound && wire.IsCursor(f.after) {
		return false, f.cursorRefused(url, answer)
	}
	if answered && answer.Code != Unavailable && answer.Code != Overloaded {
		return false, err
	}
	if err != nil {
		return false, lostConnection{err}
	}
	defer response.Body.Close()
	if code := response.Header.Get(wire.HeaderRefused); code != "" {
		return false, lostConnection{wire.Errorf(Code(code), "the node at %s is %s", url, code)}
	}
	f.node = url
	f.endpoints.answered(url, response.Header)

	var id string
	var data []byte
	for reader := bufio.NewReader(response.Body); ; {
		silence.Reset(silenceLimit)
		line, err := reader.ReadBytes('\n')
		silence.Stop() // a slow visit is not the node's silence
		if errors.Is(err, io.EOF) {
			return true, lostConnection{fmt.Errorf("the node at %s ended the stream", url)}
		}
		if err != nil {
			return true, lostConnection{fmt.Errorf("reading from the node at %s: %w", url, err)}
		}
		line = bytes.TrimRight(line, "\r\n")
		field, value, _ := bytes.Cut(line, []byte(": "))
		switch {
		case string(field) == "id":
			id = string(value)
			if !f.staysWithInbox(id) {
				return false, lostConnection{wire.Errorf(Unavailable, "%s no longer leads to node %d", url, f.inbox)}
			}
		case string(field) == "data":
			data = value
		case len(line) == 0:
			if err := f.dispatch(id, data); err != nil {
				return true, err
			}
			id, data = "", nil
		}
	}
}

// dispatch handles one whole event. It may have no message, and only tell the reader's cursor.
func (f *follower[T]) dispatch(id string, data []byte) error {
	f.after = cmp.Or(id, f.after)
	if data == nil {
		return nil
	}
	var message T
	if err := json.Unmarshal(data, &message); err != nil {
		return fmt.Errorf("reading a message from the node at %s: %w", f.node, err)
	}
	return f.visit(message, id)
}
