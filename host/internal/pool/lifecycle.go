package pool

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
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
	Epoch      uint64 `json:"epoch"`
	// Joined is how many of the cluster's nodes it has been told of.
	Joined int `json:"joined"`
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
	if err := c.awaitPermit(ctx); err != nil {
		return err
	}
	c.lastUsed.Store(c.pool.runtime.uptime())
	if c.guest == nil || c.serving != c.pool.slotOf(c.number).Load() || !c.retryAt.IsZero() && time.Now().After(c.retryAt) {
		if err := c.replaceGuest(ctx); err != nil {
			return err
		}
	}
	if catalog := c.pool.runtime.config.Control.Catalog(); c.joined < catalog.Joined() {
		if err := c.expand(catalog); err != nil {
			return err
		}
		return c.prepare(ctx)
	}
	return nil
}

// awaitPermit waits for the pool's share of memory and cores. The node's own services need none.
func (c *container) awaitPermit(ctx context.Context) error {
	if control.IsSystem(c.pool.name) {
		return nil
	}
	size := c.pool.instanceSize.Load()
	if c.guest != nil {
		size = c.guest.charged
	}
	return c.permit.begin(ctx, size, c.pool.Timeout())
}

// expand tells the guest of the next node that has joined. A failure is logged and
// not repeated, since the node is there whatever the plugin makes of it.
func (c *container) expand(catalog *control.Catalog) error {
	next, err := readLife(c.ledger.reader(), c.id)
	if err != nil || next == nil {
		return cmp.Or(err, ErrMoved) // its pool is being erased
	}
	next.Joined = c.joined + 1
	member := catalog.Members[slices.IndexFunc(catalog.Members, func(m *control.Member) bool { return m.Joined == next.Joined })]
	if err := c.step(c.guest, *next, abi.Marshal(new(Describe(member, 0))), abi.Expand); err != nil {
		c.evict()
		if c.pool.runtime.mayBeCutOff(err) {
			return err
		}
		c.pool.output.log(c.number, abi.LevelError, err.Error())
		return c.step(nil, *next, nil)
	}
	c.joined = next.Joined
	return nil
}

// Describe gives a member as plugins see it.
func Describe(m *control.Member, load int) abi.Node {
	node := abi.Node{ID: int64(m.ID), Address: m.Address, Load: int64(load), HoldsReplica: m.Joined > 0}
	for _, key := range slices.Sorted(maps.Keys(m.Labels)) {
		node.Labels = append(node.Labels, abi.Pair{Key: key, Value: []byte(m.Labels[key])})
	}
	return node
}

func (c *container) replaceGuest(ctx context.Context) error {
	last, err := readLife(c.ledger.reader(), c.id)
	if err != nil {
		return err
	}
	// The last owner may have run code that this node is still compiling, and the
	// state must not be taken back to the version before.
	if rel := c.pool.slotOf(c.number).Load(); last != nil && last.Epoch != c.address.Epoch && rel != nil && last.Code != rel.code {
		if err := c.pool.runtime.RefreshPools(ctx, c.pool.name); err != nil {
			return err
		}
	}
	rel := c.pool.useRelease(c.pool.slotOf(c.number))
	if rel == nil { // a rollout may just have ended
		rel = c.pool.useRelease(&c.pool.current)
	}
	if rel == nil {
		return c.pool.closedError()
	}
	defer rel.drop()
	// The old guest keeps its code compiled until it is clear that holdBack won't need it.
	if old := c.detach(); old != nil {
		defer old.close()
	}
	c.retryAt = time.Time{}
	c.heldBack.Store(nil)
	err = c.start(rel, last)
	if err != nil && !c.pool.runtime.mayBeCutOff(err) {
		if wire.CodeOf(err) != wire.Overloaded && !isFault(err) { // which invoke has counted
			rel.count(true)
		}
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
	g, err := c.pool.runtime.startGuest(rel, rel.limits(), c.number, c.pool.output, &c.permit)
	if err != nil {
		return err
	}
	g.epoch, g.outbox = c.address.Epoch, c.outbox.Load()
	if err := c.catchUp(g, last); err != nil {
		g.close()
		return err
	}
	c.guest = g
	c.pool.instanceSize.Store(g.charged)
	return nil
}

func (c *container) catchUp(g *guest, last *life) error {
	config := c.pool.runtime.config
	now := life{Code: g.code, Node: config.Node, Generation: config.Generation, Epoch: c.address.Epoch, Joined: max(g.pool.Joined, 1)}
	if last != nil {
		now.Joined = max(last.Joined, 1)
	}
	if c.joined = now.Joined; last == nil {
		return c.step(g, now, nil, abi.Init)
	}
	if last.Code != g.code {
		var due []abi.Callback
		if last.Digest != g.code.Digest {
			due = append(due, abi.Upgrade)
		}
		upgraded := *last
		upgraded.Code = g.code
		if err := c.step(g, upgraded, versionChange(last.Code, g.code), due...); err != nil {
			return err
		}
	}
	switch since := max(last.Epoch, 1); {
	case since < c.address.Recovered:
		return c.step(g, now, nil, abi.Recover, abi.Init)
	case since < now.Epoch: // it was migrated
		return c.step(g, now, nil)
	case last.Generation != now.Generation:
		return c.step(g, now, nil, abi.Restart, abi.Init)
	}
	return nil
}

// step runs the first of the callbacks that the guest handles, and commits its
// writes with the container's new life. It may write below the disk's floor and past
// the pool's storage limit, since reads can't be served without it.
func (c *container) step(g *guest, next life, input []byte, callbacks ...abi.Callback) error {
	// It returns within a commit's time limit. Without it, the callbacks of one turn could outgrow an entry.
	_ = c.ledger.awaitRoom(context.Background())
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
	return c.save(c.pool.runtime.ctx, changes)
}

func versionChange(from, to control.Code) []byte {
	return abi.Marshal(&abi.VersionChange{From: int64(from.Version), To: int64(to.Version), FromModule: from.Module, ToModule: to.Module})
}

// wake runs the callbacks that are due now instead of at the next call. A container
// that was idle is left idle.
func (c *container) wake(ctx context.Context, evenIfNew bool) error {
	if err := c.enter(ctx); err != nil {
		return err
	}
	defer c.leave()
	if c.guest == nil {
		if err := c.group.Barrier(ctx); err != nil {
			return err
		}
		if last, err := readLife(c.group, c.id); last == nil && !evenIfNew || err != nil {
			return err
		}
		defer c.evict()
	}
	if err := c.openLedger(ctx); err != nil {
		return err
	}
	return c.prepare(ctx)
}
