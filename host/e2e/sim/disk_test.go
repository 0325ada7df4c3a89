package sim

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/store"
)

// disk is a store whose writes take time. One that a crash or a failure cuts short may or may not be kept.
type disk struct {
	*store.Memory
	run     *run
	failing atomic.Bool

	mu sync.Mutex
	// With the sync switched off, unsynced is what a crash takes the disk back to.
	unsynced *store.Memory
	flushed  time.Time
}

var errSync = errors.New("the sync failed")

func (d *disk) Write(batch *store.Batch) error {
	if err := d.step(); err != nil {
		return err
	}
	if err := d.keep(batch); err != nil {
		return err
	}
	return d.step()
}

func (d *disk) keep(batch *store.Batch) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.run.ctx.Err() != nil {
		return store.ErrClosed
	}
	if switchedOff == "sync" && d.run.faulty.Load() && time.Since(d.flushed) > 5*time.Second {
		d.unsynced, d.flushed = d.Copy(), time.Now()
	}
	return d.Memory.Write(batch)
}

func (d *disk) step() error {
	time.Sleep(d.run.between(time.Millisecond, 4*time.Millisecond+d.run.now().slowness))
	d.run.awaitEnd(func(w *weather) bool { return w.stuck[d.run.index] })
	switch d.run.awaitWaking(); {
	case d.run.ctx.Err() != nil:
		return store.ErrClosed
	case d.failing.Load() && d.run.chance(0.5):
		return errSync
	}
	return nil
}

func (d *disk) Close() error { return nil }

// remains gives what the next run finds.
func (d *disk) remains() *store.Memory {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.unsynced != nil && d.run.blackout.Load() {
		return d.unsynced
	}
	return d.Copy()
}
