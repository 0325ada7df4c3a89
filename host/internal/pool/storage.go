package pool

import (
	"context"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A pool's stored bytes are the keys and values of its state and timers, and the bodies of its dead letters. Each
// container's ledger counts its own, and stores the count with the batch that changes it.

const (
	// countsAtOnce is how many containers of data format 1 a node reads through at a time, to count their bytes.
	countsAtOnce = 4
	// allowanceAge is for how long a node goes by what the others have told it of their stored bytes.
	allowanceAge = time.Second
	// allowanceParts is into how many parts, for each node, the room under a limit is cut. A node asks the others
	// again once it has used up one part. So together they can pass the limit by no more than this fraction of it.
	allowanceParts = 8
)

// storedSize gives what an item counts, which is 0 for the host's own records.
func storedSize(key string, value []byte) int64 {
	if !isCounted(key) {
		return 0
	}
	return int64(len(key) - partOffset - len(partState) + len(value))
}

func isCounted(key string) bool {
	part := partOf(key)
	return part == partState || part == partDue
}

// growthOf gives what changes would add to the stored bytes of some state, leaving dead letters aside.
func growthOf(changes *store.Batch, state store.Reader) (growth int64, err error) {
	for change := range changes.All() {
		if !isCounted(change.Key) {
			continue
		}
		old, found, err := state.Get(change.Key)
		if err != nil {
			return 0, err
		}
		if found {
			growth -= storedSize(change.Key, old)
		}
		if !change.Deleted {
			growth += storedSize(change.Key, change.Value)
		}
	}
	return growth, nil
}

// storedCount is a container's stored bytes. Until it is complete, bytes has only the growth since the claim, and
// nothing is stored. It is completed only under peer protocol 2, since an earlier release would not keep it up.
type storedCount struct {
	bytes    int64
	complete bool
	unsaved  bool
}

func readStoredCount(state store.Reader, id containerID) (storedCount, error) {
	data, found, err := state.Get(id.key(partStored))
	if !found {
		return storedCount{}, err
	}
	d := codec.Decoder{Rest: data}
	return storedCount{bytes: int64(d.Uint()), complete: true}, d.Err
}

// save adds the count to a batch if it has changed.
func (s *storedCount) save(changes *store.Batch, id containerID) {
	if s.complete && s.unsaved {
		changes.Put(id.key(partStored), codec.AppendUints(nil, uint64(s.bytes)))
		s.unsaved = false
	}
}

// completeCount sees to a container that has just been claimed and has no stored count.
func (c *container) completeCount() error {
	if _, complete := c.ledger.storedBytes(); complete || c.pool.Deleted() {
		return nil
	}
	last, err := readLife(c.group, c.id)
	if err != nil {
		return err
	}
	if last == nil && !c.pool.runtime.runsProtocol1() { // no plugin has ever run in it
		c.ledger.completeCount(0)
	} else if c.counting.CompareAndSwap(false, true) {
		c.pool.runtime.spawn(c.countInBackground)
	}
	return nil
}

func (c *container) countInBackground() {
	defer c.counting.Store(false)
	r := c.pool.runtime
	for catalog := r.config.Control.Catalog(); catalog.Protocol() == 1; catalog = r.config.Control.Catalog() {
		select {
		case <-catalog.Replaced():
		case <-r.ctx.Done():
			return
		}
	}
	for failures := 1; r.counts.Take(r.ctx, c.pool.name, 1) == nil; failures++ {
		err := c.count(r.ctx)
		r.counts.Release(c.pool.name, 1)
		if err == nil || c.abandoned(err) || !c.pause("stored bytes", failures, err) {
			return
		}
	}
}

// count reads through a container while its calls go on.
func (c *container) count(ctx context.Context) error {
	var l *ledger
	var view store.View
	var growthBefore int64
	var complete bool
	err := c.inTurn(ctx, func() (err error) {
		l = c.ledger
		if err := l.append(write{}).wait(ctx); err != nil { // so that the view has all that the ledger has counted
			return err
		}
		growthBefore, complete = l.storedBytes()
		view, err = c.group.View()
		return err
	})
	if view != nil {
		defer view.Close()
	}
	if err != nil || complete {
		return err
	}
	var bytes int64
	for _, part := range []string{partState, partDue} {
		err := view.Scan(c.id.key(part), store.PrefixEnd(c.id.key(part)), func(item store.Item) bool {
			bytes += storedSize(item.Key, item.Value)
			return ctx.Err() == nil
		})
		if err != nil {
			return err
		}
	}
	return c.inTurn(ctx, func() error {
		if c.ledger != l {
			return errSuperseded
		}
		l.completeCount(bytes - growthBefore)
		changes := &store.Batch{}
		changes.Put(c.id.key(partStored), nil) // which the ledger fills in
		return c.save(ctx, changes)
	})
}

// StoredElsewhere gives a pool's stored bytes on each other node that owns some of it. A node that does not answer has -1.
type StoredElsewhere func(context.Context, *Pool) map[uint64]int64

// storageRoom is what one node knows of the room under a pool's storage limit.
type storageRoom struct {
	measuring chan struct{} // a lock that is held while other nodes are asked

	mu        sync.Mutex
	limit     int64
	measured  time.Time // when the last measuring began
	room      int64
	allowance int64 // the part of room that may be used without measuring again
	elsewhere map[uint64]int64
}

// admitGrowth refuses to add bytes past the pool's storage limit.
func (p *Pool) admitGrowth(ctx context.Context, growth int64) error {
	limit := int64(p.spec().Limits.Storage)
	if limit == 0 || growth <= 0 {
		return nil
	}
	if growth > limit {
		tooLarge := wire.Errorf(wire.DiskFull, "the callback adds %d bytes, which is more than pool %s's whole limits.storage of %s", growth, p.name, wire.Size(limit))
		return &wire.RetryAdvice{Failure: tooLarge, Permanent: true}
	}
	s, asked := &p.storage, time.Now()
	if s.takeAllowance(limit, growth) {
		return nil
	}
	select {
	case s.measuring <- struct{}{}:
		defer func() { <-s.measuring }()
	case <-ctx.Done():
		return wire.Errorf(wire.Unavailable, "the call was cancelled, and nothing was written: %v", ctx.Err())
	}
	if s.limit != limit || !s.measured.After(asked) {
		p.measureRoom(ctx, limit)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if growth > s.room {
		return wire.Errorf(wire.DiskFull, "pool %s stores %d bytes, and %d more would pass its limits.storage of %s; delete some state or dead letters, or raise the limit",
			p.name, limit-s.room, growth, wire.Size(limit))
	}
	s.room -= growth
	s.allowance -= growth
	return nil
}

func (s *storageRoom) takeAllowance(limit, growth int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.limit != limit || growth > s.allowance || time.Since(s.measured) > allowanceAge {
		return false
	}
	s.room -= growth
	s.allowance -= growth
	return true
}

func (p *Pool) measureRoom(ctx context.Context, limit int64) {
	s, began := &p.storage, time.Now()
	elsewhere := (*p.runtime.storedElsewhere.Load())(ctx, p)
	room := limit - p.storedHere()
	s.mu.Lock()
	defer s.mu.Unlock()
	for node, bytes := range elsewhere {
		if bytes < 0 {
			elsewhere[node] = s.elsewhere[node]
		}
		room -= elsewhere[node]
	}
	s.limit, s.measured, s.elsewhere, s.room, s.allowance = limit, began, elsewhere, room, room
	if len(elsewhere) > 0 {
		s.allowance = room / int64(allowanceParts*(1+len(elsewhere)))
	}
}

// storedHere gives the stored bytes of the containers that this node owns.
func (p *Pool) storedHere() (bytes int64) {
	for c := range p.owned() {
		stored, _ := c.storedBytes()
		bytes += stored
	}
	return bytes
}

// storedBytes needs no turn. It reports whether the container has been counted.
func (c *container) storedBytes() (bytes int64, complete bool) {
	o := c.outbox.Load()
	if o == nil {
		return 0, true
	}
	bytes, complete = o.ledger.storedBytes()
	return max(bytes, 0) + c.letterBytes.Load(), complete
}
