package pool

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// catchUpWait is how long a call waits for a node that has just started to hear from a quorum.
const catchUpWait = 5 * time.Second

// Refresh returns once the pools and addresses reflect every change that was
// committed before it. Until the first has, the node runs no container: its
// catalog may be older than the one by which it ran before.
//
// It waits for every pool's compiler, so work for one pool uses RefreshPools.
func (r *Runtime) Refresh(ctx context.Context) error {
	if err := r.catchUp(ctx); err != nil {
		return err
	}
	if err := r.Sync(ctx); err != nil {
		return err
	}
	r.markCurrent()
	return nil
}

// RefreshPools is Refresh, except that it waits only for the named pools to load their code.
func (r *Runtime) RefreshPools(ctx context.Context, names ...string) error {
	if err := r.catchUp(ctx); err != nil {
		return err
	}
	return r.SyncPools(ctx, names...)
}

func (r *Runtime) catchUp(ctx context.Context) error {
	if err := r.config.Control.Barrier(ctx); err != nil {
		return err
	}
	r.trusted.Store(true)
	return nil
}

// AwaitCurrent waits a while for the first Refresh.
func (r *Runtime) AwaitCurrent(ctx context.Context) error {
	if r.Current() {
		return nil
	}
	select {
	case <-r.current:
		return nil
	case <-ctx.Done():
	case <-time.After(catchUpWait):
	}
	return wire.Errorf(wire.Unavailable, "node %d has not heard from a quorum of nodes since it started; nothing happened", r.config.Node)
}

// Current reports whether a Refresh has succeeded.
func (r *Runtime) Current() bool {
	select {
	case <-r.current:
		return true
	default:
		return false
	}
}

// Sync returns once the running pools match the catalog as applied on this node.
func (r *Runtime) Sync(ctx context.Context) error {
	return r.SyncPools(ctx, slices.Collect(maps.Keys(r.config.Control.Catalog().Pools))...)
}

// SyncPools is Sync, except that it waits only for the named pools to load their code.
func (r *Runtime) SyncPools(ctx context.Context, names ...string) error {
	r.startLoads()
	return r.awaitLoads(ctx, names...)
}

// UpdateAddresses is the part of Sync that never waits for a compiler.
func (r *Runtime) UpdateAddresses() {
	if r.trusted.Load() {
		r.config.Table.Update(r.config.Control.Catalog)
	}
}

// followCatalog acts on each new catalog, from the first Refresh on. It waits for no compiler and no plugin.
func (r *Runtime) followCatalog() {
	r.tasks.Go(func() {
		last := &control.Catalog{}
		for next := (<-chan struct{})(r.current); ; {
			select {
			case <-r.ctx.Done():
				return
			case <-next:
			}
			catalog := r.config.Control.Catalog()
			r.startLoads()
			r.followAddresses(last, catalog)
			last, next = catalog, catalog.Replaced()
		}
	})
}
