package pool

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// placementTimeout caps the time limit of schedule_recover, which calls are waiting behind.
const placementTimeout = time.Second

// statelessGuest starts an instance that belongs to no container. Its caller closes it.
func (p *Pool) statelessGuest(slot *atomic.Pointer[release]) (*guest, error) {
	rel := p.useRelease(slot)
	if rel == nil {
		return nil, p.closedError()
	}
	defer rel.drop()
	limits, user := rel.limits(), p.name
	if slot == &p.placer {
		limits.Timeout = min(limits.Timeout, placementTimeout)
		user += hostsOwn
	}
	return p.runtime.newGuest(rel, limits, 0, p.output, user)
}

// Aggregate folds the replies of a fan-out, if the plugin does that for this method.
func (p *Pool) Aggregate(call Call, replies []abi.Reply) (output []byte, folded bool, err error) {
	g, err := p.borrowSpare()
	if err != nil { // its own code might say that nothing happened
		return nil, false, wire.Errorf(wire.OutcomeUnknown, "the calls ran, but their replies could not be offered to aggregate: %v", err)
	}
	defer p.returnSpare(g)
	call.Input, call.Dynamic = abi.Marshal(&abi.Replies{Items: replies}), false
	size := len(call.Input)
	if size > abi.MaxInputSize {
		call.Input = nil // only to learn whether it would have been handled
	}
	result, err := g.invoke(abi.Aggregate, call, nil)
	if p.runtime.mayBeCutOff(err) {
		return nil, false, wire.Errorf(wire.OutcomeUnknown, "the calls ran, but their replies were not aggregated: %v", err)
	}
	if size > abi.MaxInputSize && (result.handled || err != nil) {
		err = wire.Errorf(wire.TooLarge, "their replies have %d bytes, and it takes %s", size, wire.Size(abi.MaxInputSize))
	}
	if err != nil {
		return nil, false, fmt.Errorf("the calls ran, but the aggregate callback failed: %w", err)
	}
	return result.output, result.handled, nil
}

// borrowSpare gives a stateless instance, which returnSpare keeps until the next sweep for the calls that follow.
func (p *Pool) borrowSpare() (*guest, error) {
	if g := p.spare.Swap(nil); g != nil && g.release == p.current.Load() {
		return g, nil
	} else if g != nil {
		g.close()
	}
	return p.statelessGuest(&p.current)
}

func (p *Pool) returnSpare(g *guest) {
	if g.broken || !p.spare.CompareAndSwap(nil, g) {
		g.close()
	} else if p.current.Load() == nil {
		p.dropSpare()
	}
}

func (p *Pool) dropSpare() {
	if g := p.spare.Swap(nil); g != nil {
		g.close()
	}
}

// Placer asks a pool's plugin, or its placement module, where containers should go.
type Placer struct {
	pool  *Pool
	guest *guest
	done  bool // it has no such callback, or has failed
}

// Placer gives one for a single round of recovery. Close must be called.
func (p *Pool) Placer() *Placer { return &Placer{pool: p} }

// Choose gives a node's id, or -1. After one failure it asks no more, so that a
// plugin that hangs costs the recovery one time-out and not one per container.
func (pl *Placer) Choose(recovery *abi.Recovery) int64 {
	if pl.done {
		return -1
	}
	var result outcome
	var choice abi.Number
	var err error
	if pl.guest == nil {
		pl.guest, err = pl.pool.statelessGuest(&pl.pool.placer)
	}
	if err == nil {
		pl.guest.container = int(recovery.Container)
		result, err = pl.guest.invoke(abi.ScheduleRecover, Call{Input: abi.Marshal(recovery)}, nil)
	}
	if err == nil && result.handled {
		err = abi.Unmarshal(result.output, &choice)
	}
	if err != nil {
		pl.pool.output.log(int(recovery.Container), abi.LevelError, "schedule_recover failed, so containers are placed round-robin: "+err.Error())
	}
	if pl.done = err != nil || !result.handled; pl.done {
		return -1
	}
	return choice.Value
}

// Close frees the instance.
func (pl *Placer) Close() {
	if pl.guest != nil {
		pl.guest.close()
	}
}
