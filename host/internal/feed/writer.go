// Package feed is a node's own durable logs, which need no quorum: one writer that
// groups changes into a sync, and logs with a retention that readers can follow.
package feed

import (
	"context"
	"errors"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// turnSize is where waiting changes are left for the next sync.
	turnSize = 4 << 20
	// queueSize bounds the bytes of the changes that wait in DoFor. Each counts as at least minChangeSize.
	queueSize     = 16 << 20
	minChangeSize = 16 << 10
)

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
	// swept is the bytes of the entries that were read to be removed.
	swept int
	// failure keeps the turn from being written.
	failure error
}

// Fail is for a change that has altered memory and then finds the store unreadable. Nothing of the turn is written,
// and the Writer stops as it does after a failed write.
func (t *Turn) Fail(err error) { t.failure = err }

// Full reports whether further work should be left for the next turn.
func (t *Turn) Full() bool { return t.Size()+t.swept >= turnSize }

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
	queue   *fair.Limit
	changes chan change
	stop    chan struct{}
	done    chan struct{}
}

// NewWriter starts a Writer. fail is told if a write fails, after which it takes no more.
func NewWriter(db store.Store, steady *clock.Steady, fail func(error)) *Writer {
	w := &Writer{
		Store: db, Clock: steady, fail: fail, queue: fair.New(queueSize),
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

// DoFor is Do for a user who may have many changes under way at once, such as a pool. The change writes about size
// bytes. It waits outside the Writer's queue while the user has its fair share of that, so others pass it.
func (w *Writer) DoFor(ctx context.Context, user string, size int, apply func(*Turn) error) error {
	cost := int64(max(size, minChangeSize))
	if err := w.queue.Take(ctx, user, cost); err != nil {
		return wire.Errorf(wire.Unavailable, "gave up waiting for the node's disk, and wrote nothing: %v", err)
	}
	defer w.queue.Release(user, cost)
	return w.Do(apply)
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
		more = !turn.Full() && len(results) < 1000
		if more {
			select {
			case next = <-w.changes:
			default:
				more = false
			}
		}
	}
	err := turn.failure
	if err == nil {
		err = w.write(&turn.Batch)
	}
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
