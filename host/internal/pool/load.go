package pool

import (
	"context"
	"maps"
	"sync/atomic"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxReads bounds the modules whose bytes are in memory while they wait for the compiler. It is shared by module.
const maxReads = 8

// loader keeps one pool's code as the catalog has it. Each pool loads on a goroutine of its own, so a
// long compilation holds up no other pool. Its fields are guarded by Runtime.loadMu.
type loader struct {
	pool *Pool
	// ctx ends when the pool is deleted, or the runtime stops.
	ctx    context.Context
	cancel context.CancelFunc

	// record and program are what the pool should run, and loaded closes once it runs that or something later.
	record  *control.Pool
	program control.Program
	loaded  chan struct{}

	due     bool // no load of record and program has begun
	running bool // the goroutine exists
	failed  bool // the last load left some code missing, so the next catalog tries again
}

// startLoads removes the pools that the catalog no longer has, and has the others load what has changed.
// It waits for none of that. Calls go on meanwhile, on the old code until the new is compiled.
func (r *Runtime) startLoads() {
	r.loadMu.Lock()
	catalog := r.config.Control.Catalog()
	r.UpdateAddresses() // after that, so that the table has every pool that is loaded
	var deleted []*Pool
	for name, l := range r.loaders {
		if record := catalog.Pools[name]; record == nil || record.ID != l.pool.id {
			l.cancel()
			delete(r.loaders, name)
			r.publish(name, nil)
			deleted = append(deleted, l.pool)
		}
	}
	for name, record := range catalog.Pools {
		l := r.loaders[name]
		if l == nil {
			l = &loader{pool: newPool(r, record)}
			l.ctx, l.cancel = context.WithCancel(r.ctx)
			r.loaders[name] = l
		}
		l.want(record, catalog.ProgramOf(record))
	}
	r.loadMu.Unlock()
	for _, p := range deleted {
		p.close()
	}
}

// publish makes a pool the one of its name, or with nil leaves none. loadMu must be held.
func (r *Runtime) publish(name string, p *Pool) {
	pools := *r.pools.Load()
	if pools[name] == p {
		return
	}
	pools = maps.Clone(pools)
	if p == nil {
		delete(pools, name)
	} else {
		pools[name] = p
	}
	r.pools.Store(&pools)
}

func (l *loader) want(record *control.Pool, program control.Program) {
	sameSpec := l.record == record || l.record != nil && l.record.Spec.Equal(record.Spec)
	unchanged := sameSpec && l.program == program
	l.record, l.program = record, program
	if l.due || unchanged && !l.failed {
		return
	}
	l.due, l.failed, l.loaded = true, false, make(chan struct{})
	if !l.running {
		l.running = true
		l.pool.runtime.spawn(l.run)
	}
}

func (l *loader) run() {
	r := l.pool.runtime
	for {
		r.loadMu.Lock()
		record, program, loaded, due := l.record, l.program, l.loaded, l.due
		l.due, l.running = false, due
		r.loadMu.Unlock()
		if !due {
			return
		}
		l.load(record, program)
		close(loaded)
	}
}

// replacement is a new release for one of a pool's slots.
type replacement struct {
	slot    *atomic.Pointer[release]
	release *release
}

func (l *loader) load(record *control.Pool, program control.Program) {
	p, r := l.pool, l.pool.runtime
	outdated := func(slot *atomic.Pointer[release], code control.Code) bool {
		rel := slot.Load()
		return rel == nil || rel.err != nil || rel.code != code || !rel.pool.Spec.Equal(record.Spec)
	}
	var next []replacement
	if outdated(&p.current, program.Code) {
		rel := l.compile(record, program.Code)
		if rel.err != nil && l.ctx.Err() == nil {
			r.config.Logger.Error("a pool can't serve", "pool", p.name, "error", rel.err)
		}
		next = append(next, replacement{&p.current, rel})
	}
	if program.StagedContainers == 0 {
		next = append(next, replacement{&p.staged, nil})
	} else if outdated(&p.staged, program.Staged) {
		rel := l.compile(record, program.Staged)
		rel.containers = program.StagedContainers
		next = append(next, replacement{&p.staged, rel})
	}
	// The placement module is compiled ahead, so that a recovery need not wait for it.
	if outdated(&p.placer, program.Placer) {
		next = append(next, replacement{&p.placer, l.compile(record, program.Placer)})
	}
	l.install(next)
}

func (l *loader) compile(record *control.Pool, code control.Code) *release {
	r := l.pool.runtime
	if !control.IsSystem(record.Name) {
		if err := r.reads.Take(l.ctx, code.Module, 1); err != nil {
			return &release{pool: record, code: code, err: err} // which install discards
		}
		defer r.reads.Release(code.Module, 1)
	}
	return r.newRelease(sandbox.ForModule(l.ctx, code.Module), record, code)
}

// install has the pool run new releases, unless it was deleted while they compiled.
func (l *loader) install(next []replacement) {
	r := l.pool.runtime
	r.loadMu.Lock()
	defer r.loadMu.Unlock()
	if l.ctx.Err() != nil {
		for _, n := range next {
			if n.release != nil {
				n.release.drop()
			}
		}
		return
	}
	for _, n := range next {
		l.pool.setRelease(n.slot, n.release)
		if n.release != nil && n.release.err != nil {
			l.failed = true
		}
	}
	r.publish(l.pool.name, l.pool)
}

// awaitLoads returns once the named pools run what the last startLoads found for them, or are deleted.
func (r *Runtime) awaitLoads(ctx context.Context, names ...string) error {
	for _, name := range names {
		if err := r.awaitLoad(ctx, name); err != nil {
			return err
		}
	}
	if r.ctx.Err() != nil {
		return replica.ErrStopped
	}
	return nil
}

func (r *Runtime) awaitLoad(ctx context.Context, name string) error {
	for r.ctx.Err() == nil {
		r.loadMu.Lock()
		l := r.loaders[name]
		if l == nil {
			r.loadMu.Unlock()
			return nil
		}
		loaded := l.loaded
		r.loadMu.Unlock()
		select {
		case <-loaded:
		case <-l.ctx.Done():
		case <-ctx.Done():
			return wire.Errorf(wire.Unavailable, "gave up waiting for pool %s to load: %v", name, ctx.Err())
		}
		// If it was deleted, a new pool may have taken its name.
		if l.ctx.Err() == nil {
			return nil
		}
	}
	return replica.ErrStopped
}
