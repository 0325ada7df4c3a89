package pool

import (
	"cmp"
	"context"
	"encoding/binary"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/store"
)

// commit appends a transaction's changes, and sets going the messages and timers among them.
func (c *container) commit(changes *store.Batch) gate {
	if changes != nil {
		for change := range changes.All() {
			if !change.Deleted {
				c.notice(change.Key)
			}
		}
	}
	return c.ledger.append(changes)
}

func (c *container) notice(key string) {
	const at = len(spaceContainer) + containerIDSize
	if key[:len(spaceContainer)] != spaceContainer {
		return
	}
	switch rest := key[at+1:]; key[at : at+1] {
	case partOutbox:
		c.ship(rest[:len(rest)-8])
	case partDue:
		c.arm(int64(binary.BigEndian.Uint64([]byte(rest[:8]))))
	}
}

// findChores sets going what a container had waiting when this node claimed it.
func (c *container) findChores() error {
	if _, found, err := c.group.Get(c.id.key(partTally)); !found {
		return err
	}
	first := func(start, prefix string) (key string, err error) {
		err = c.group.Scan(start, store.PrefixEnd(prefix), func(item store.Item) bool { key = item.Key; return false })
		if key != "" {
			c.notice(key)
		}
		return key, err
	}
	_, timersErr := first(c.id.key(partDue), c.id.key(partDue))
	key, err := first(c.id.key(partOutbox), c.id.key(partOutbox))
	for key != "" {
		key, err = first(store.PrefixEnd(key[:len(key)-8]), c.id.key(partOutbox))
	}
	return cmp.Or(timersErr, err)
}

// resume claims a container without waiting for a call, so that its messages go and its timers fire.
// One that has never moved is left alone unless it has been used.
func (p *Pool) resume(ctx context.Context, at control.Address, number int) {
	group := p.runtime.config.Groups.Group(at.Group)
	for failures := 1; ; failures++ {
		err := group.Barrier(ctx)
		if h, headErr := readHead(group, newContainerID(p.id, number)); cmp.Or(err, headErr) == nil && h.epoch == 0 && at.Epoch == 1 {
			return
		}
		c := p.container(number)
		if err = c.inTurn(ctx, func() error { return nil }); err == nil || c.abandoned(err) || !c.pause("messages and timers", failures, err) {
			return
		}
	}
}

// spawn runs work that Close waits for, unless that has begun.
func (r *Runtime) spawn(work func()) {
	r.spawnMu.RLock()
	defer r.spawnMu.RUnlock()
	if r.ctx.Err() == nil {
		r.tasks.Go(work)
	}
}
