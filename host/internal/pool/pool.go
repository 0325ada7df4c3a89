package pool

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxWarnings bounds the warnings in a pool's description.
const maxWarnings = 20

// Pool is a running pool.
type Pool struct {
	runtime    *Runtime
	name       string
	id         control.PoolID
	output     *output
	containers []atomic.Pointer[container] // made at first use

	releaseMu sync.Mutex              // keeps a release from ending while useRelease takes it
	current   atomic.Pointer[release] // nil once closed
}

func newPool(r *Runtime, record *control.Pool) *Pool {
	return &Pool{
		runtime: r, name: record.Name, id: record.ID,
		output:     newOutput(r.config.Generation),
		containers: make([]atomic.Pointer[container], len(record.Containers)),
	}
}

// useRelease gives the current release, to be dropped; nil if the pool is closed.
func (p *Pool) useRelease() *release {
	p.releaseMu.Lock()
	defer p.releaseMu.Unlock()
	rel := p.current.Load()
	if rel != nil {
		rel.users.Add(1)
	}
	return rel
}

func (p *Pool) setRelease(rel *release) {
	p.releaseMu.Lock()
	old := p.current.Swap(rel)
	p.releaseMu.Unlock()
	if old != nil {
		old.drop()
	}
}

func (p *Pool) close() {
	p.setRelease(nil)
	for i := range p.containers {
		if c := p.containers[i].Load(); c != nil {
			c.evictIfIdle()
		}
	}
}

func (p *Pool) closedError() error {
	select {
	case <-p.runtime.stop:
		return replica.ErrStopped
	default:
		return control.NoPool(p.name)
	}
}

func (p *Pool) container(record *control.Pool, number int) *container {
	slot := &p.containers[number]
	if slot.Load() == nil {
		slot.CompareAndSwap(nil, &container{
			pool: p, number: number, id: newContainerID(p.id, number),
			group: p.runtime.config.Groups.Group(record.Containers[number].Group),
			turn:  make(chan struct{}, 1),
		})
	}
	return slot.Load()
}

// Public reports whether calls need no token.
func (p *Pool) Public() bool {
	rel := p.current.Load()
	return rel != nil && rel.pool.Spec.Public
}

// Call runs a call on the container of its key. Reply.Container is set even
// with an error.
func (p *Pool) Call(ctx context.Context, call Call) (Reply, error) {
	number := int(xxhash.Sum64String(call.Key) % uint64(len(p.containers)))
	rel := p.current.Load()
	if rel == nil {
		return Reply{Container: number}, p.closedError()
	}
	if err := call.check(); err != nil {
		return Reply{Container: number}, err
	}
	reply, err := p.container(rel.pool, number).call(ctx, call)
	reply.Container = number
	return reply, err
}

// Upgrade takes each container that has state to the current release, one after
// another. One that fails keeps its old version and shows in the warnings.
func (p *Pool) Upgrade(ctx context.Context) {
	rel := p.current.Load()
	if rel == nil {
		return
	}
	for number := range p.containers {
		if err := p.container(rel.pool, number).upgrade(ctx); err != nil {
			p.runtime.config.Logger.Warn("a container is left to upgrade at its next call", "pool", p.name, "container", number, "error", err)
		}
	}
}

// Describe adds what only the running pool knows.
func (p *Pool) Describe(into *wire.Pool) {
	into.Metrics = p.output.metricValues()
	if rel := p.current.Load(); rel != nil && rel.err != nil {
		into.Warnings = append(into.Warnings, rel.err.Error())
	}
	for i := range p.containers {
		c := p.containers[i].Load()
		if c == nil {
			continue
		}
		if p.runtime.residents.has(c) {
			into.Instances++
		}
		if warning := c.heldBack.Load(); warning != nil && len(into.Warnings) < maxWarnings {
			into.Warnings = append(into.Warnings, *warning)
		}
	}
}
