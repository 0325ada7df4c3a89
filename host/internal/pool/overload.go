package pool

import (
	"context"
	"math/rand/v2"
	"runtime"
	"runtime/metrics"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Too much work piles up in three places, and each has a guard that refuses only the pool
// which brought it: calls that wait, long callbacks, and short ones that have yet to be scheduled.
const (
	// longPerCore is how many of a pool's callbacks may compute for long at once.
	longPerCore = 4
	// The node is behind when more than backlogPerCore goroutines have waited a whole shedPeriod for a core.
	backlogPerCore = 64
	shedPeriod     = 100 * time.Millisecond
	shedScale      = 1000
	// callCost is about what a call takes of a core apart from its callback, even if it is refused.
	callCost = 30 * time.Microsecond
)

// share is what a pool is taking of the node.
type share struct {
	calls atomic.Int64
	long  chan struct{}
	// spent is the nanoseconds that its calls have taken, fading over a few seconds, and shed how many calls in shedScale it refuses.
	spent, shed atomic.Int64
}

// admit counts a call in. A pool may have as many as there is still room for, so one takes
// half of the node at most, and there is always room for another.
func (p *Pool) admit() error {
	r := p.runtime
	mine, all := p.share.calls.Add(1), r.underWay.Add(1)
	if mine-1 > int64(r.config.MaxCalls)-all {
		return wire.Errorf(wire.Overloaded, "pool %s has its share of the %d calls that node %d takes at once; try again shortly", p.name, r.config.MaxCalls, r.config.Node)
	}
	return nil
}

// Arrive is told of each request as it reaches the node, from a client or a peer, and may shed it.
func (p *Pool) Arrive() error {
	p.share.spent.Add(int64(callCost))
	if shed := p.share.shed.Load(); shed > 0 && rand.Int64N(shedScale) < shed {
		return wire.Errorf(wire.Overloaded, "pool %s gets more calls than node %d has time for; try again shortly", p.name, p.runtime.config.Node)
	}
	return nil
}

// dismiss follows each admit, whatever that gave.
func (p *Pool) dismiss() {
	p.share.calls.Add(-1)
	p.runtime.underWay.Add(-1)
}

// awaitCore holds a turn back while its pool has all the long callbacks that it may.
func (c *container) awaitCore(ctx context.Context) error {
	long := c.pool.share.long
	if c.long || len(long) < cap(long) {
		return nil
	}
	patience := time.NewTimer(c.pool.Timeout())
	defer patience.Stop()
	select {
	case long <- struct{}{}:
		c.long = true
		return nil
	case <-patience.C:
	case <-ctx.Done():
	}
	return wire.Errorf(wire.Overloaded, "pool %s is using its share of node %d's cores; the call did not run", c.pool.name, c.pool.runtime.config.Node)
}

// Computing implements sandbox.Pacer.
func (c *container) Computing() {
	if !c.long {
		select {
		case c.pool.share.long <- struct{}{}:
			c.long = true
		default:
		}
	}
}

// Resting implements sandbox.Pacer.
func (c *container) Resting() {
	if c.long {
		c.long = false
		<-c.pool.share.long
	}
}

// shedWhileBehind makes the busiest pool refuse a share of its calls, which rises quickly
// while the node is behind and falls slowly afterwards.
func (r *Runtime) shedWhileBehind() {
	ticker := time.NewTicker(shedPeriod)
	defer ticker.Stop()
	backlog := []metrics.Sample{{Name: "/sched/goroutines/runnable:goroutines"}}
	var queued atomic.Bool
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-ticker.C:
		}
		behind := queued.Swap(true)
		if behind { // a machine that is short of time for other reasons has no backlog
			metrics.Read(backlog)
			behind = backlog[0].Value.Uint64() > uint64(backlogPerCore*runtime.GOMAXPROCS(0))
		} else {
			go func() { runtime.Gosched(); queued.Store(false) }()
		}
		r.adjustShedding(behind)
	}
}

func (r *Runtime) adjustShedding(behind bool) {
	var busiest *share
	var most int64
	for name, p := range *r.pools.Load() {
		if spent := p.share.spent.Add(-p.share.spent.Load() / 16); spent > most && !control.IsSystem(name) {
			busiest, most = &p.share, spent
		}
		if shed := p.share.shed.Load(); !behind && shed > 0 {
			p.share.shed.Store(max(shed-(shedScale-shed)/5-1, 0))
		}
	}
	if behind && busiest != nil {
		busiest.shed.Store(min((busiest.shed.Load()+shedScale)/2, shedScale*99/100))
	}
}
