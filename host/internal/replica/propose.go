package replica

import (
	"cmp"
	"context"
	"encoding/binary"
	"slices"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// entrySize is where a turn's commands for one group start another entry.
	entrySize = 1 << 20
	// resendTicks is how long an entry or a read may go unanswered before it is sent again.
	resendTicks = 5
	// A proposal or a barrier waits leaderTicks for a quorum. One that has gone to a
	// leader gets commitTicks before its outcome is given up as unknown.
	leaderTicks = 50
	commitTicks = 100
)

// Proposal is a command on its way through the log. Its methods run on the
// loop and must not block.
type Proposal interface {
	// Encode is called as late as possible, so that the command can take in
	// whatever arrived during the last sync.
	Encode() []byte
	// Done is called once, with the Machine's result or the reason that there is
	// none. Only a wire.OutcomeUnknown error leaves it open whether it applied.
	Done(result any, err error)
}

// Submit queues a proposal, or returns ErrStopped without calling it.
func (g *Group) Submit(p Proposal) error {
	g.queueMu.Lock()
	defer g.queueMu.Unlock()
	if g.closed {
		return ErrStopped
	}
	g.queue = append(g.queue, queued{p, g.set.ticks.Load()})
	g.set.signal()
	return nil
}

// Propose commits a command and returns the Machine's result. A result that is
// an error is returned as the error.
func (g *Group) Propose(ctx context.Context, command []byte) (any, error) {
	p := &awaited{command: command, done: make(chan struct{})}
	if err := g.Submit(p); err != nil {
		return nil, err
	}
	select {
	case <-p.done:
		if refusal, ok := p.result.(error); ok {
			return nil, refusal
		}
		return p.result, p.err
	case <-ctx.Done():
		return nil, wire.Errorf(wire.OutcomeUnknown, "gave up waiting for the change to commit: %v", ctx.Err())
	}
}

type awaited struct {
	command []byte
	done    chan struct{}
	result  any
	err     error
}

func (a *awaited) Encode() []byte { return a.command }

func (a *awaited) Done(result any, err error) {
	a.result, a.err = result, err
	close(a.done)
}

// queued is a proposal, and the tick at which it came.
type queued struct {
	Proposal
	since int64
}

// flight is an entry of this node's that has not been applied yet.
type flight struct {
	serial    uint64
	commands  []byte
	proposals []queued
	// since and sent are the ticks of its first and last sending, if taken says
	// that Raft has accepted it at all.
	since, sent int
	taken       bool
}

// proposeQueued packs queued proposals into entries until budget is spent, and
// returns the bytes that it used.
func (g *Group) proposeQueued(budget int, held bool) (used int) {
	if g.resend {
		g.resend = false
		for _, f := range g.flights {
			g.launch(f)
		}
		g.askRound()
	}
	if g.Leader() == 0 || held {
		return 0
	}
	g.queueMu.Lock()
	queue := g.queue
	g.queue = nil
	g.queueMu.Unlock()

	if len(queue) > 0 && g.set.config.Store.Space() == store.SpaceNone {
		fail(queue, ErrDiskFull)
		return 0
	}
	for len(queue) > 0 && used < budget {
		commands, n := make([]byte, 0, 512), 0
		for ; n < len(queue) && len(commands) < entrySize; n++ {
			commands = codec.AppendBytes(commands, queue[n].Encode())
		}
		g.serial++
		f := &flight{serial: g.serial, commands: commands, proposals: queue[:n:n], since: g.ticks}
		g.flights = append(g.flights, f)
		g.launch(f)
		queue, used = queue[n:], used+len(commands)
	}
	if len(queue) > 0 {
		g.queueMu.Lock()
		g.queue = append(queue, g.queue...)
		g.queueMu.Unlock()
		g.set.signal()
	}
	return used
}

func (g *Group) launch(f *flight) {
	data := append(g.origin(f.serial).encode(make([]byte, 0, 3*binary.MaxVarintLen64+len(f.commands))), f.commands...)
	if g.raft.Propose(data) == nil {
		f.sent, f.taken = g.ticks, true
	}
}

// land answers the proposals of an applied entry. Those that it overtook can no
// longer apply, so they go again under new serials.
func (g *Group) land(serial uint64, results []any) {
	for len(g.flights) > 0 && g.flights[0].serial <= serial {
		f := g.flights[0]
		g.flights[0], g.flights = nil, g.flights[1:]
		if f.serial == serial {
			for i, p := range f.proposals {
				p.Done(results[i], nil)
			}
			return
		}
		g.serial++
		f.serial, f.taken = g.serial, false
		g.flights = append(g.flights, f)
		g.resend = true
		g.set.signal()
	}
}

// chaseProposals runs at each tick. It repeats what seems lost, and gives up on what is too old.
func (g *Group) chaseProposals() {
	g.flights = slices.DeleteFunc(g.flights, func(f *flight) bool {
		switch age := g.ticks - f.since; {
		case f.taken && age > commitTicks:
			fail(f.proposals, wire.Errorf(wire.OutcomeUnknown, "no quorum of nodes confirmed the change in %s; it may yet take effect", commitTicks*tickInterval))
			return true
		case !f.taken && age > leaderTicks:
			fail(f.proposals, errNoQuorum)
			return true
		// A leader's own log loses nothing. Each repeat waits as long as all before it.
		case !f.taken || g.Leader() != g.set.config.Node && g.ticks-f.sent >= max(resendTicks, f.sent-f.since):
			g.launch(f)
		}
		return false
	})
	g.queueMu.Lock()
	old := 0
	for g.Leader() == 0 && old < len(g.queue) && g.set.ticks.Load()-g.queue[old].since > leaderTicks {
		old++
	}
	expired := g.queue[:old:old]
	g.queue = g.queue[old:]
	g.queueMu.Unlock()
	fail(expired, errNoQuorum)
}

// abandon answers everyone who still waits when the loop has ended.
func (g *Group) abandon(cause error) {
	g.queueMu.Lock()
	queue, next := g.queue, g.nextRound
	g.queue, g.nextRound, g.closed = nil, nil, true
	g.queueMu.Unlock()

	fail(queue, ErrStopped)
	for _, f := range g.flights {
		fail(f.proposals, wire.Errorf(wire.OutcomeUnknown, "the node stopped while the change was being committed: %v", cmp.Or(cause, ErrStopped)))
	}
	for _, r := range []*round{g.reading, next} {
		if r != nil {
			r.err = ErrStopped
			close(r.done)
		}
	}
}

func fail(proposals []queued, err error) {
	for _, p := range proposals {
		p.Done(nil, err)
	}
}
