package replica

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// entrySize is where a turn's commands for one group start another entry.
const entrySize = 1 << 20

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
	g.queue = append(g.queue, p)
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

// proposeQueued packs queued proposals into entries until budget is spent, and
// returns the bytes that it used.
func (g *Group) proposeQueued(budget int) (used int) {
	g.queueMu.Lock()
	queue := g.queue
	g.queue = nil
	g.queueMu.Unlock()

	if len(queue) > 0 && g.set.config.Store.Space() == store.SpaceNone {
		fail(queue, ErrDiskFull)
		return 0
	}
	for len(queue) > 0 && used < budget {
		g.serial++
		data := codec.AppendUints(make([]byte, 0, 512), g.set.config.Node, g.set.config.Generation, g.serial)
		n := 0
		for ; n < len(queue) && len(data) < entrySize; n++ {
			data = codec.AppendBytes(data, queue[n].Encode())
		}
		if err := g.raft.Propose(data); err != nil {
			fail(queue[:n], wire.Errorf(wire.Unavailable, "group %d took no change: %v", g.number, err))
		} else {
			g.proposed[g.serial] = queue[:n]
		}
		queue, used = queue[n:], used+len(data)
	}
	if len(queue) > 0 {
		g.queueMu.Lock()
		g.queue = append(queue, g.queue...)
		g.queueMu.Unlock()
		g.set.signal()
	}
	return used
}

// origin names an entry by who proposed it.
type origin struct{ node, generation, serial uint64 }

func decodeEntry(data []byte) (origin, [][]byte, error) {
	d := codec.Decoder{Rest: data}
	from := origin{node: d.Uint(), generation: d.Uint(), serial: d.Uint()}
	var commands [][]byte
	for len(d.Rest) > 0 {
		commands = append(commands, d.Bytes())
	}
	return from, commands, d.Err
}

// abandon answers everyone who still waits when the loop has ended.
func (g *Group) abandon(cause error) {
	g.queueMu.Lock()
	queue, next := g.queue, g.nextRound
	g.queue, g.nextRound, g.closed = nil, nil, true
	g.queueMu.Unlock()

	fail(queue, ErrStopped)
	for _, proposals := range g.proposed {
		fail(proposals, wire.Errorf(wire.OutcomeUnknown, "storage failed while the change was being written: %v", cause))
	}
	for _, r := range []*round{g.reading, next} {
		if r != nil {
			r.err = ErrStopped
			close(r.done)
		}
	}
}

func fail(proposals []Proposal, err error) {
	for _, p := range proposals {
		p.Done(nil, err)
	}
}
