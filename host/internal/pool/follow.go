package pool

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// catchUpWait is how long a call waits for a node that has just started to hear from a quorum.
	catchUpWait = 5 * time.Second
	// wakers is how many containers run their due callbacks unasked at one time.
	wakers = 4
	// claimers is how many are claimed at one time. Their claims share Raft entries.
	claimers = 64
)

// Refresh returns once the pools and addresses reflect every change that was
// committed before it. Until the first has, the node runs no container: its
// catalog may be older than the one by which it ran before.
func (r *Runtime) Refresh(ctx context.Context) error {
	if err := r.config.Control.Barrier(ctx); err != nil {
		return err
	}
	r.trusted.Store(true)
	if err := r.Sync(ctx); err != nil {
		return err
	}
	r.markCurrent()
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

// Sync makes the running pools match the catalog as applied on this node. Calls
// go on meanwhile, on the old code until the new is compiled.
func (r *Runtime) Sync(ctx context.Context) error {
	select {
	case r.syncing <- struct{}{}:
		defer func() { <-r.syncing }()
	case <-r.ctx.Done():
		return replica.ErrStopped
	case <-ctx.Done():
		return wire.Errorf(wire.Unavailable, "gave up waiting for pools to load: %v", ctx.Err())
	}
	catalog, old := r.config.Control.Catalog(), *r.pools.Load()
	r.UpdateAddresses()
	next := make(map[string]*Pool, len(catalog.Pools))
	for name, record := range catalog.Pools {
		p, code, placer := old[name], catalog.CodeOf(record), catalog.PlacerOf(record)
		if p == nil || p.id != record.ID {
			p = newPool(r, record)
		}
		if rel := p.current.Load(); rel == nil || rel.err != nil || !rel.pool.Spec.Equal(record.Spec) || rel.code != code {
			rel = r.newRelease(r.ctx, record, code)
			if rel.err != nil && r.ctx.Err() == nil {
				r.config.Logger.Error("a pool can't serve", "pool", name, "error", rel.err)
			}
			p.setRelease(&p.current, rel)
		}
		staged, containers := catalog.StagedOf(record)
		if rel := p.staged.Load(); containers == 0 {
			p.setRelease(&p.staged, nil)
		} else if rel == nil || rel.err != nil || !rel.pool.Spec.Equal(record.Spec) || rel.code != staged {
			rel = r.newRelease(r.ctx, record, staged)
			rel.containers = containers
			p.setRelease(&p.staged, rel)
		}
		// The placement module is compiled ahead, so that a recovery need not wait for it.
		if rel := p.placer.Load(); rel == nil || rel.err != nil || !rel.pool.Spec.Equal(record.Spec) || rel.code != placer {
			p.setRelease(&p.placer, r.newRelease(r.ctx, record, placer))
		}
		next[name] = p
	}
	r.pools.Store(&next)
	for name, p := range old {
		if next[name] != p {
			p.close()
		}
	}
	return nil
}

// UpdateAddresses is the part of Sync that never waits for a compiler.
func (r *Runtime) UpdateAddresses() {
	if r.trusted.Load() {
		r.config.Table.Update(r.config.Control.Catalog)
	}
}

// follow calls step with each new catalog, from the first Refresh on.
func (r *Runtime) follow(step func(*control.Catalog)) {
	r.tasks.Go(func() {
		for next := (<-chan struct{})(r.current); ; {
			select {
			case <-r.ctx.Done():
				return
			case <-next:
			}
			catalog := r.config.Control.Catalog()
			next = catalog.Replaced()
			step(catalog)
		}
	})
}

// followCatalog loads new code, frees the instances of containers that have left,
// and wakes those that have a recover or an expand callback due.
func (r *Runtime) followCatalog() {
	r.follow(func(*control.Catalog) { r.UpdateAddresses() })
	r.follow(func(*control.Catalog) { _ = r.Sync(r.ctx) }) // it fails only once stopped
	var last *control.Catalog
	r.follow(func(catalog *control.Catalog) {
		if r.Sync(r.ctx) != nil {
			return
		}
		before := cmp.Or(last, &control.Catalog{})
		r.spawn(func() { r.resumeArrivals(before, catalog) })
		r.tend(before, catalog)
		last = catalog
	})
}

// resumeArrivals resumes the containers that have become this node's.
func (r *Runtime) resumeArrivals(before, after *control.Catalog) {
	var group errgroup.Group
	group.SetLimit(claimers)
	for name, record := range after.Pools {
		p, err := r.Pool(name)
		old := before.Pools[name]
		if err != nil || p.id != record.ID || old == record {
			continue
		}
		for number, at := range record.Containers {
			if at.Node == r.config.Node && (old == nil || old.ID != record.ID || old.Containers[number] != at) {
				group.Go(func() error { p.resume(r.ctx, at, number); return nil })
			}
		}
	}
	_ = group.Wait() // none fails
}

func (r *Runtime) tend(before, after *control.Catalog) {
	var group errgroup.Group
	group.SetLimit(wakers)
	grown := after.Joined() > before.Joined()
	for name, record := range after.Pools {
		p, err := r.Pool(name)
		old := before.Pools[name]
		if err != nil || p.id != record.ID || old == nil || old.ID != record.ID || old == record && !grown {
			continue
		}
		for number, at := range record.Containers {
			if at.Node != r.config.Node {
				if c := p.containers[number].Load(); c != nil {
					c.evictIfIdle()
				}
			} else if grown || at.Recovered > old.Containers[number].Epoch {
				// Even a pool that was never called hears of a new node, in its first container.
				group.Go(func() error { p.wake(r.ctx, number, grown && number == 0); return nil })
			}
		}
	}
	_ = group.Wait() // none fails
}
