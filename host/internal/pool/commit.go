package pool

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// uncommittedLimit bounds the bytes that a node's containers have written and Raft has not committed yet. Pools share
// it. One pool's half is two of the Raft loop's largest turns, so another pool's write waits for no more than those.
const uncommittedLimit = 32 << 20

// write is a transaction's changes, for which there is room. The zero value has none.
type write struct {
	changes *store.Batch
	// growth is what they add to the container's stored bytes.
	growth int64
	// reserved is what they hold of the node's uncommitted bytes, until their batch ends.
	reserved int64
}

// reserve waits for room among the node's uncommitted writes. If limited is set, it also refuses changes that take the
// pool past its storage limit. The write that it gives must be committed.
func (c *container) reserve(ctx context.Context, changes *store.Batch, limited bool) (w write, err error) {
	if changes == nil || changes.Len() == 0 {
		return write{}, nil
	}
	w = write{changes: changes, reserved: int64(changes.Size())}
	w.growth, err = growthOf(changes, c.ledger.reader())
	if err == nil && limited {
		err = c.pool.admitGrowth(ctx, w.growth)
	}
	if err == nil {
		err = c.pool.awaitWriteRoom(ctx, w.reserved)
	}
	if err != nil {
		c.evict() // its memory may reflect the writes
		return write{}, err
	}
	return w, nil
}

func (p *Pool) awaitWriteRoom(ctx context.Context, size int64) error {
	if takeWithin(ctx, p.runtime.uncommitted, p.name, size, mailboxWait) {
		return nil
	}
	return wire.Errorf(wire.Overloaded, "pool %s writes faster than node %d can commit; nothing was written", p.name, p.runtime.config.Node)
}

// commit appends a write, and sets going the messages and timers in it.
func (c *container) commit(w write) gate {
	if w.changes != nil {
		c.notice(w.changes) // first, since the ledger takes the changes over
	}
	return c.ledger.append(w)
}

// save commits changes whatever the storage limit says. The gate of whatever ends the turn covers them.
func (c *container) save(ctx context.Context, changes *store.Batch) error {
	w, err := c.reserve(ctx, changes, false)
	if err != nil {
		return err
	}
	return c.commit(w).err
}

// saveUnnoticed is save for changes that must set nothing going.
func (c *container) saveUnnoticed(ctx context.Context, changes *store.Batch) error {
	w, err := c.reserve(ctx, changes, false)
	if err != nil {
		return err
	}
	return c.ledger.append(w).err
}
