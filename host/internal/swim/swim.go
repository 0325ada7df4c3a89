// Package swim is the failure detector: a state machine that takes the time and
// messages, and gives messages. It does no I/O. Its verdicts are only hints.
package swim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Timing is how patient a Prober is.
type Timing struct {
	// Interval is the time between two probes of nodes that seem alive.
	Interval                    time.Duration
	Direct, Indirect, Suspicion time.Duration
	// Helpers is how many nodes are asked for an indirect probe.
	Helpers int
}

// Period is how often Tick should be called.
func (t Timing) Period() time.Duration {
	return max(min(t.Interval, t.Direct, t.Indirect)/4, time.Millisecond)
}

// deadProbeFactor slows the probes of a dead node to one per this many direct time-outs.
const deadProbeFactor = 3

// target is what a Prober knows of one other node. Times are the Prober's own.
type target struct {
	id      uint64
	voter   bool
	state   wire.NodeState
	since   time.Duration // when it entered state
	pending bool          // a direct probe has been unanswered since probed
	probed  time.Duration
}

// Prober watches the other nodes. It is not safe for concurrent use.
type Prober struct {
	self    uint64
	timing  Timing
	random  *rand.Rand
	targets []*target

	// clock counts only the time in which this node ran, so that a pause of its
	// own is not held against others.
	clock     time.Duration
	lastTick  time.Time
	nextProbe time.Duration
	turn      int
	fenced    bool
}

// New makes a Prober that watches nobody.
func New(self uint64, timing Timing, random *rand.Rand) *Prober {
	return &Prober{self: self, timing: timing, random: random}
}

// Watch starts a node afresh in that state, whether or not it was known. Only
// voters count towards fencing.
func (p *Prober) Watch(id uint64, state wire.NodeState, voter bool) {
	fresh := target{id: id, voter: voter, state: state, since: p.clock, probed: p.clock}
	if t := p.find(id); t != nil {
		*t = fresh
	} else if id != p.self {
		// Each node has its own order, so some node probes any other within an interval or two, however many there are.
		p.targets = slices.Insert(p.targets, p.random.IntN(len(p.targets)+1), &fresh)
	}
}

// SetVoter changes whether a node counts towards fencing.
func (p *Prober) SetVoter(id uint64, voter bool) {
	if t := p.find(id); t != nil {
		t.voter = voter
	}
}

// Forget stops watching a node.
func (p *Prober) Forget(id uint64) {
	p.targets = slices.DeleteFunc(p.targets, func(t *target) bool { return t.id == id })
}

func (p *Prober) find(id uint64) *target {
	if i := slices.IndexFunc(p.targets, func(t *target) bool { return t.id == id }); i >= 0 {
		return p.targets[i]
	}
	return nil
}

// State gives the verdict on a node. One that is not watched counts as alive.
func (p *Prober) State(id uint64) wire.NodeState {
	if t := p.find(id); t != nil {
		return t.state
	}
	return wire.NodeAlive
}

// Fenced reports whether most others seem lost, which suggests that it is this
// node that is cut off.
func (p *Prober) Fenced() bool { return p.fenced }

// Tick takes the five steps, and gives the messages to send.
func (p *Prober) Tick(now time.Time) (out []Message) {
	if !p.lastTick.IsZero() {
		p.clock += min(max(now.Sub(p.lastTick), 0), 2*p.timing.Period())
	}
	p.lastTick = now
	voters, lost := 0, 0
	for _, t := range p.targets {
		switch waited := p.clock - t.since; {
		case t.state == wire.NodeAlive && t.pending && p.clock-t.probed >= p.timing.Direct: // step 1
			t.state, t.since = wire.NodeProbeFailed, p.clock
			out = p.probeAllWays(out, t)
		case t.state == wire.NodeProbeFailed && waited >= p.timing.Indirect: // step 2
			t.state, t.since = wire.NodeSuspected, p.clock
		case t.state == wire.NodeSuspected && waited >= p.timing.Suspicion: // step 3
			t.state, t.since = wire.NodeDead, p.clock
		}
		if t.state.Lost() {
			out = p.probeAgain(out, t)
		}
		if t.voter {
			if voters++; t.state.Lost() {
				lost++
			}
		}
	}
	out = p.fence(out, lost*2 > voters) // step 4
	return p.probeNext(out)             // step 5
}

// fence sets or lifts the fence. What this node found while it was cut off says
// nothing of the others, so as the fence lifts their suspicion starts afresh.
func (p *Prober) fence(out []Message, fenced bool) []Message {
	for _, t := range p.targets {
		if p.fenced && !fenced && t.state.Lost() {
			t.state, t.since = wire.NodeSuspected, p.clock
			out = p.probeAllWays(out, t)
		}
	}
	p.fenced = fenced
	return out
}

// probeAgain gives a lost node the chance to come back, and leaves its timer alone.
func (p *Prober) probeAgain(out []Message, t *target) []Message {
	pause := p.timing.Direct
	if t.state == wire.NodeDead {
		pause *= deadProbeFactor
	}
	if p.clock-t.probed < pause {
		return out
	}
	return p.probeAllWays(out, t)
}

func (p *Prober) probeAllWays(out []Message, t *target) []Message {
	t.probed = p.clock
	out = append(out, p.ping(t.id, t.id))
	asked := 0
	for _, i := range p.random.Perm(len(p.targets)) {
		if helper := p.targets[i]; helper.state == wire.NodeAlive && asked < p.timing.Helpers {
			out = append(out, p.ping(helper.id, t.id))
			asked++
		}
	}
	return out
}

func (p *Prober) probeNext(out []Message) []Message {
	if p.clock < p.nextProbe {
		return out
	}
	p.nextProbe = max(p.nextProbe+p.timing.Interval, p.clock)
	for range p.targets {
		p.turn = (p.turn + 1) % len(p.targets)
		if t := p.targets[p.turn]; t.state == wire.NodeAlive {
			if !t.pending {
				t.pending, t.probed = true, p.clock
			}
			return append(out, p.ping(t.id, t.id))
		}
	}
	return out
}

func (p *Prober) ping(via, id uint64) Message {
	return Message{To: via, Origin: p.self, Target: id, Sent: p.clock}
}

// Receive takes a message from a node, and gives the one to send, if any. A
// helper only passes messages on, so it keeps nothing about them.
func (p *Prober) Receive(from uint64, m Message) (reply Message, send bool) {
	switch {
	case !m.Ack && m.Target == p.self:
		m.To, m.Ack = from, true
	case !m.Ack && m.Origin == from:
		m.To = m.Target
	case m.Ack && m.Origin == p.self:
		// A late answer still shows life, unless it is too old to say anything of now.
		age := p.clock - m.Sent
		if t := p.find(m.Target); t != nil && age >= 0 && age <= p.timing.Direct+p.timing.Indirect+p.timing.Suspicion {
			t.state, t.since, t.pending = wire.NodeAlive, p.clock, false
		}
		return Message{}, false
	case m.Ack && m.Target == from:
		m.To = m.Origin
	default:
		return Message{}, false
	}
	return m, true
}
