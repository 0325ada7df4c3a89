package pool

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// upgradeRetry is how long a container whose upgrade failed stays on its old
// version before it tries again.
const upgradeRetry = time.Minute

// life records what last ran a container, which decides the callbacks that are
// due. It commits with each callback's writes, so that each takes effect once.
type life struct {
	control.Code
	Node       uint64 `json:"node"`
	Generation uint64 `json:"generation"`
}

// readLife gives nil for a container that was never initialised.
func readLife(state store.Reader, id containerID) (*life, error) {
	data, found, err := state.Get(id.key(partLife))
	if err != nil || !found {
		return nil, err
	}
	var l life
	return &l, json.Unmarshal(data, &l)
}

// prepare leaves the container with a guest that is ready for a call.
func (c *container) prepare(ctx context.Context) error {
	c.lastUsed.Store(c.pool.runtime.now())
	if c.guest != nil && c.serving == c.pool.current.Load() && (c.retryAt.IsZero() || time.Now().Before(c.retryAt)) {
		return nil
	}
	rel := c.pool.useRelease()
	if rel == nil {
		return c.pool.closedError()
	}
	defer rel.drop()
	last, err := readLife(c.ledger.reader(), c.id)
	if err != nil {
		return err
	}
	// The old guest keeps its code compiled until it is clear that holdBack won't need it.
	if old := c.detach(); old != nil {
		defer old.close()
	}
	c.retryAt = time.Time{}
	c.heldBack.Store(nil)
	if err = c.start(rel, last); err != nil {
		err = c.holdBack(ctx, rel, err)
	}
	if err == nil {
		c.serving = rel
		c.pool.runtime.residents.add(c)
	}
	return err
}

// holdBack starts the version that wrote the container's state, if the new one
// failed before its upgrade went through. Otherwise it returns the failure.
func (c *container) holdBack(ctx context.Context, rel *release, failure error) error {
	last, err := readLife(c.ledger.reader(), c.id)
	if err != nil || last == nil || last.Digest == rel.code.Digest || wire.CodeOf(failure) == wire.Overloaded {
		return failure
	}
	old := c.pool.runtime.newRelease(ctx, rel.pool, last.Code)
	defer old.drop()
	if c.start(old, last) != nil {
		return failure
	}
	warning := fmt.Sprintf("container %d stays on %s instead of %s: %v", c.number, last.Code, rel.code, failure)
	c.heldBack.Store(&warning)
	c.retryAt = time.Now().Add(upgradeRetry)
	c.pool.output.log(c.number, abi.LevelError, warning)
	return nil
}

// start makes the container's guest and runs the callbacks that are due.
func (c *container) start(rel *release, last *life) error {
	g, err := c.pool.runtime.newGuest(rel, c.number, c.pool.output)
	if err != nil {
		return err
	}
	if err := c.catchUp(g, last); err != nil {
		g.close()
		return err
	}
	c.guest = g
	return nil
}

func (c *container) catchUp(g *guest, last *life) error {
	config := c.pool.runtime.config
	now := life{Code: g.code, Node: config.Node, Generation: config.Generation}
	if last == nil {
		return c.step(g, now, nil, abi.Init)
	}
	if last.Code != g.code {
		var due []abi.Callback
		if last.Digest != g.code.Digest {
			due = append(due, abi.Upgrade)
		}
		upgraded := life{Code: g.code, Node: last.Node, Generation: last.Generation}
		if err := c.step(g, upgraded, versionChange(last.Code, g.code), due...); err != nil {
			return err
		}
	}
	if last.Generation != now.Generation {
		return c.step(g, now, nil, abi.Restart, abi.Init)
	}
	return nil
}

// step runs the first of the callbacks that the guest handles, and commits its
// writes with the container's new life. It may write below the disk's floor,
// since reads can't be served without it.
func (c *container) step(g *guest, next life, input []byte, callbacks ...abi.Callback) error {
	changes := &store.Batch{}
	for _, callback := range callbacks {
		result, err := g.invoke(callback, Call{Input: input}, c.ledger.reader())
		if err != nil {
			return fmt.Errorf("the %s callback failed: %w", callback, err)
		}
		if result.changes != nil {
			changes = result.changes
		}
		if result.handled {
			break
		}
	}
	record, err := json.Marshal(next)
	if err != nil {
		return err
	}
	changes.Put(c.id.key(partLife), record)
	// The gate of whatever runs next in this turn covers these writes.
	return c.ledger.append(changes).err
}

func versionChange(from, to control.Code) []byte {
	return abi.Marshal(&abi.VersionChange{From: int64(from.Version), To: int64(to.Version), FromModule: from.Module, ToModule: to.Module})
}

// upgrade moves the container to the pool's release now instead of at its next
// call. A container that was idle is left idle.
func (c *container) upgrade(ctx context.Context) error {
	if err := c.enter(ctx); err != nil {
		return err
	}
	defer c.leave()
	if c.guest == nil {
		if last, err := readLife(c.group, c.id); last == nil || err != nil {
			return err
		}
		defer c.evict()
	}
	if err := c.openLedger(ctx); err != nil {
		return err
	}
	return c.prepare(ctx)
}
