package pool

import (
	"context"
	"runtime"
	"time"

	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// slotsPerCore sizes the limit on guests that run at one moment. By the fair rule, one pool gets half of the slots.
	// Go's scheduler serves goroutines in order, so this is what keeps one pool from lengthening the queue for all.
	slotsPerCore = 2
	// startsPerCore is how many of one pool's callbacks take turns on the cores. More would all run out of time.
	startsPerCore = 4
	// timeWithoutSlot is for how long a container's callbacks may run, in all, before the next one needs a slot.
	// Standing in line for each callback of a few microseconds would halve the rate of batches.
	timeWithoutSlot = 500 * time.Microsecond
)

// takeWithin waits for a share of a limit until ctx ends or patience runs out, and reports whether it has it.
func takeWithin(ctx context.Context, limit *fair.Limit, user string, amount int64, patience time.Duration) bool {
	if limit.TryTake(user, amount) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return limit.Take(ctx, user, amount) == nil
}

// permit is what one guest at a time holds of the node while it is in use: instance memory, a place among its pool's
// callbacks that are under way, and a slot on the cores. It takes them in that order, so waiting can't deadlock.
type permit struct {
	runtime *Runtime
	pool    string
	starts  chan struct{} // its pool's places; nil for a guest without a container

	hasMemory, hasStart, hasCore bool
	memory                       int64
	began                        int64         // when the last callback did, by Runtime.uptime
	ran                          time.Duration // by callbacks, since the last one that began with a slot
}

// begin waits until a guest of about that size may be used, for patience at most. end must follow.
func (p *permit) begin(ctx context.Context, size int64, patience time.Duration) error {
	config := &p.runtime.config
	if !p.hasMemory {
		if !takeWithin(ctx, p.runtime.busyMemory, p.pool, size, patience) {
			return wire.Errorf(wire.Overloaded, "running plugins of pool %s hold its share of the node's instance_memory of %s; the call did not run",
				p.pool, wire.Size(config.InstanceMemory))
		}
		p.hasMemory, p.memory = true, size
	}
	if p.starts == nil || p.tryStart() {
		return nil
	}
	limit := time.NewTimer(patience)
	defer limit.Stop()
	select {
	case p.starts <- struct{}{}:
		p.hasStart = true
		return nil
	case <-limit.C:
	case <-ctx.Done():
	}
	return wire.Errorf(wire.Overloaded, "pool %s is using its share of node %d's cores; the call did not run", p.pool, config.Node)
}

func (p *permit) tryStart() bool {
	if !p.hasStart {
		select {
		case p.starts <- struct{}{}:
			p.hasStart = true
		default:
		}
	}
	return p.hasStart
}

// resize counts the memory that the guest turns out to have. Later guests of its pool wait for it, and no others.
func (p *permit) resize(size int64) {
	if !p.hasMemory {
		return
	}
	if size > p.memory {
		p.runtime.busyMemory.Overdraw(p.pool, size-p.memory)
	} else {
		p.runtime.busyMemory.Release(p.pool, p.memory-size)
	}
	p.memory = size
}

// takeCore never waits for long, since each guest gives its slot up after a time slice.
func (p *permit) takeCore() {
	if !p.runtime.cores.TryTake(p.pool, 1) {
		_ = p.runtime.cores.Take(context.Background(), p.pool, 1) // it fails only with its context
		// Go runs a goroutine that was just woken ahead of its queue. Without this, guests would pass the slot
		// among themselves while everything else waits.
		runtime.Gosched()
	}
	p.hasCore = true
}

// beginCallback waits for a slot if one is due. A callback that begins without one takes it after its first time slice.
func (p *permit) beginCallback() {
	if p.ran >= timeWithoutSlot {
		p.takeCore()
		p.ran = 0
	}
	p.began = p.runtime.uptime()
}

func (p *permit) endCallback() {
	p.ran += time.Duration(p.runtime.uptime() - p.began)
	p.releaseCore()
}

func (p *permit) releaseCore() {
	if p.hasCore {
		p.hasCore = false
		p.runtime.cores.Release(p.pool, 1)
	}
}

// rest gives up all but the memory.
func (p *permit) rest() {
	p.releaseCore()
	if p.hasStart {
		p.hasStart = false
		<-p.starts
	}
}

func (p *permit) end() {
	p.rest()
	if p.hasMemory {
		p.hasMemory = false
		p.runtime.busyMemory.Release(p.pool, p.memory)
	}
}

// Computing implements sandbox.Pacer. The guest goes to the end of the line, if there is one.
func (g *guest) Computing(memory int64) {
	g.charge(memory)
	g.permit.releaseCore()
	g.permit.tryStart()
	g.permit.takeCore()
}

// Resting implements sandbox.Pacer.
func (g *guest) Resting(memory int64) {
	g.charge(memory)
	g.permit.rest()
}

// Resuming implements sandbox.Pacer. A callback that has begun does not wait for a place again.
func (g *guest) Resuming() {
	g.permit.tryStart()
	g.permit.takeCore()
}
