// Package feed is a node's own durable logs, which need no quorum: one writer that
// groups changes into a sync, and logs with a retention that readers can follow.
package feed

import (
	"errors"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// turnSize is where waiting changes are left for the next sync.
const turnSize = 4 << 20

// ErrStopped is a change that came after Close.
var ErrStopped = wire.Errorf(wire.Unavailable, "the node is stopping")

// Turn is the changes that share one sync.
type Turn struct {
	store.Batch
	// Reader sees the turn's changes.
	Reader store.Reader
	// Now is when the turn began.
	Now  time.Time
	then []func()
}

// Then runs a function once the turn is synced, before the next begins.
func (t *Turn) Then(f func()) { t.then = append(t.then, f) }

type change struct {
	apply func(*Turn) error
	done  chan error
}

// Writer runs changes one at a time, so that what they keep in memory needs no lock.
type Writer struct {
	// Store is for reading what has been synced.
	Store store.Store
	// Clock stamps entries and judges retention.
	Clock   *clock.Steady
	fail    func(error)
	changes chan change
	stop    chan struct{}
	done    chan struct{}
}

// NewWriter starts a Writer. fail is told if a write fails, after which it takes no more.
func NewWriter(db store.Store, steady *clock.Steady, fail func(error)) *Writer {
	w := &Writer{
		Store: db, Clock: steady, fail: fail,
		changes: make(chan change), stop: make(chan struct{}), done: make(chan struct{}),
	}
	go w.run()
	return w
}

// Close waits for the turn that is under way.
func (w *Writer) Close() {
	close(w.stop)
	<-w.done
}

// Room returns an error while new messages should be refused.
func (w *Writer) Room() error {
	if w.Store.Space() != store.SpaceOK {
		return wire.Errorf(wire.DiskFull, "the node's disk is nearly full, so it refuses messages; free some space")
	}
	return nil
}

// Do applies a change, and returns its error once it is synced. Nothing is rolled
// back, so a change must decide before it changes anything.
func (w *Writer) Do(apply func(*Turn) error) error {
	c := change{apply, make(chan error, 1)}
	select {
	case w.changes <- c:
		return <-c.done
	case <-w.done:
		return ErrStopped
	}
}

func (w *Writer) run() {
	defer close(w.done)
	for {
		select {
		case <-w.stop:
			return
		case first := <-w.changes:
			if err := w.takeTurn(first); err != nil {
				w.fail(err)
				return
			}
		}
	}
}

func (w *Writer) takeTurn(next change) error {
	turn := &Turn{Now: w.Clock.Now()}
	turn.Reader = store.Overlay{Changes: &turn.Batch, Base: w.Store}
	results := map[chan error]error{}
	for more := true; more; {
		results[next.done] = next.apply(turn)
		if more = turn.Size() < turnSize && len(results) < 1000; more {
			select {
			case next = <-w.changes:
			default:
				more = false
			}
		}
	}
	err := w.write(&turn.Batch)
	for i := 0; err == nil && i < len(turn.then); i++ {
		turn.then[i]()
	}
	for done, result := range results {
		if err != nil {
			result = wire.Errorf(wire.OutcomeUnknown, "storage failed while the message was being written: %v", err)
		}
		done <- result
	}
	return err
}

// write waits for room, since memory already reflects the batch.
func (w *Writer) write(batch *store.Batch) error {
	for batch.Len() > 0 {
		if err := w.Store.Write(batch); !errors.Is(err, store.ErrDiskFull) {
			return err
		}
		select {
		case <-w.stop:
			return store.ErrDiskFull
		case <-time.After(100 * time.Millisecond):
		}
	}
	return nil
}
