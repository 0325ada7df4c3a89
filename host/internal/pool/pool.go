package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/grant"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxWarnings bounds the warnings in a pool's description.
const maxWarnings = 20

// Pool is a running pool.
type Pool struct {
	// Calls counts those that entered at this node.
	Calls metrics.Timing

	runtime    *Runtime
	name       string
	id         control.PoolID
	first      *control.Pool // its record when it was made, for what never changes
	output     *output
	containers []atomic.Pointer[container] // made at first use
	deleted    bool
	warnings   warnings
	storage    storageRoom
	// laneWorkers divides the pool's share of the node's among the groups of its destinations.
	laneWorkers *fair.Limit
	// starts has a token for each of its callbacks that takes turns on the cores.
	starts chan struct{}
	// instanceSize is what a new instance is expected to take: the size of the last that has started.
	instanceSize atomic.Int64

	releaseMu sync.Mutex              // keeps a release from ending while useRelease takes it
	current   atomic.Pointer[release] // nil once closed
	staged    atomic.Pointer[release] // of the first containers during a rollout, else nil
	placer    atomic.Pointer[release] // likewise, for schedule_recover
	spare     atomic.Pointer[guest]   // an idle instance for aggregate and summarize
}

func newPool(r *Runtime, record *control.Pool) *Pool {
	p := &Pool{
		runtime: r, name: record.Name, id: record.ID, first: record,
		output:      newOutput(r.config.Node, r.config.Generation),
		storage:     storageRoom{measuring: make(chan struct{}, 1)},
		laneWorkers: fair.New(laneWorkers / 2),
		starts:      make(chan struct{}, startsPerCore*runtime.GOMAXPROCS(0)),
		containers:  make([]atomic.Pointer[container], len(record.Containers)),
	}
	p.instanceSize.Store(guessedInstanceSize)
	return p
}

// spec gives the pool's, or the zero one once it is closed.
func (p *Pool) spec() *wire.PoolSpec {
	if rel := p.current.Load(); rel != nil {
		return &rel.pool.Spec
	}
	return &wire.PoolSpec{}
}

// slotOf gives the release that a container should run.
func (p *Pool) slotOf(number int) *atomic.Pointer[release] {
	if rel := p.staged.Load(); rel != nil && number < rel.containers {
		return &p.staged
	}
	return &p.current
}

// useRelease gives one of the releases, to be dropped; nil if the pool is closed.
func (p *Pool) useRelease(slot *atomic.Pointer[release]) *release {
	p.releaseMu.Lock()
	defer p.releaseMu.Unlock()
	rel := slot.Load()
	if rel != nil {
		rel.users.Add(1)
	}
	return rel
}

func (p *Pool) setRelease(slot *atomic.Pointer[release], rel *release) {
	p.releaseMu.Lock()
	old := slot.Swap(rel)
	p.releaseMu.Unlock()
	if old != nil {
		old.drop()
	}
}

func (p *Pool) close() {
	p.setRelease(&p.current, nil)
	p.setRelease(&p.staged, nil)
	p.setRelease(&p.placer, nil)
	p.dropSpare()
	for i := range p.containers {
		if c := p.containers[i].Load(); c != nil {
			c.evictIfIdle()
		}
	}
}

func (p *Pool) closedError() error {
	if p.runtime.ctx.Err() != nil {
		return replica.ErrStopped
	}
	return control.NoPool(p.name)
}

func (p *Pool) container(number int) *container {
	slot := &p.containers[number]
	if slot.Load() == nil {
		group := p.runtime.config.Groups.Group(p.first.Containers[number].Group)
		slot.CompareAndSwap(nil, p.newContainer(number, newContainerID(p.id, number), group))
	}
	return slot.Load()
}

func (p *Pool) newContainer(number int, id containerID, group *replica.Group) *container {
	return &container{
		pool: p, number: number, id: id, group: group,
		turn: make(chan struct{}, 1), chores: make(chan struct{}, choresInLine), deliveries: make(chan struct{}, deliveriesInLine),
		permit: permit{runtime: p.runtime, pool: p.name, starts: p.starts},
	}
}

// Public reports whether calls need no token.
func (p *Pool) Public() bool {
	rel := p.current.Load()
	return rel != nil && rel.pool.Spec.Public
}

// Name gives the pool's name.
func (p *Pool) Name() string { return p.name }

// ID tells the pool from an earlier or later one of its name.
func (p *Pool) ID() control.PoolID { return p.id }

// Containers counts the pool's containers.
func (p *Pool) Containers() int { return len(p.containers) }

// ContainerOf gives the container of a key.
func (p *Pool) ContainerOf(key string) int { return p.first.ContainerOf(key) }

// Timeout gives the time limit of a callback.
func (p *Pool) Timeout() time.Duration {
	if rel := p.current.Load(); rel != nil {
		return rel.limits().Timeout
	}
	return 0
}

// Owner gives a container's address by this node's table, or the zero Address.
func (p *Pool) Owner(number int) control.Address {
	if p.deleted {
		return control.Address{Node: p.runtime.config.Node, Epoch: sealedEpoch}
	}
	if all := p.runtime.config.Table.Routes().Pools[p.id]; number < len(all) {
		return all[number]
	}
	return control.Address{}
}

func (p *Pool) ownContainer(ctx context.Context, number int) (*container, error) {
	if err := p.runtime.AwaitCurrent(ctx); err != nil {
		return nil, err
	}
	return p.container(number), nil
}

// Call runs a call on a container of this node, or returns ErrMoved.
func (p *Pool) Call(ctx context.Context, number int, call Call) (Reply, error) {
	if !call.Parcels { // those are bounded by their senders' workers
		r := p.runtime
		if !r.underWay.TryTake(p.name, 1) {
			return Reply{}, wire.Errorf(wire.Overloaded, "pool %s has its share of the %d calls that node %d takes at once; try again shortly",
				p.name, r.config.MaxCalls, r.config.Node)
		}
		defer r.underWay.Release(p.name, 1)
	}
	c, err := p.ownContainer(ctx, number)
	if err != nil {
		return Reply{}, err
	}
	if call.Series {
		return c.series(ctx, call)
	}
	if call.Parcels {
		return p.serveRequest(ctx, c, call)
	}
	return c.call(ctx, call)
}

// Upgrade takes each container of this node that has state to the current release,
// one after another. One that fails keeps its old version and shows in the warnings.
func (p *Pool) Upgrade(ctx context.Context) {
	for number := range p.containers {
		if p.Owner(number).Node == p.runtime.config.Node {
			p.wake(ctx, number, false)
		}
	}
}

func (p *Pool) wake(ctx context.Context, number int, evenIfNew bool) {
	if err := p.container(number).wake(ctx, evenIfNew); err != nil && !errors.Is(err, ErrMoved) && ctx.Err() == nil {
		p.runtime.config.Logger.Warn("a container's callbacks are left to its next call", "pool", p.name, "container", number, "error", err)
	}
}

// Describe adds what only the running pool knows.
func (p *Pool) Describe(into *wire.Pool) {
	into.Metrics = map[string]float64{}
	for name, m := range p.output.allMetrics() {
		into.Metrics[name] = m.value
	}
	if rel := p.current.Load(); rel != nil {
		config, spec := p.runtime.config, rel.pool.Spec
		for _, err := range []error{rel.err, sandbox.CheckEngine(cmp.Or(spec.Engine, sandbox.Wazero)), grant.CheckFolders(spec.Allow, config.FolderRoots)} {
			if err != nil {
				into.Warnings = append(into.Warnings, fmt.Sprintf("on node %d: %v", config.Node, err))
			}
		}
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
