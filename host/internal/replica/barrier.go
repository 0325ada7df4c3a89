package replica

import (
	"bytes"
	"context"

	"go.etcd.io/raft/v3"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// round is one ReadIndex request, shared by all who asked before it began.
type round struct {
	done chan struct{}
	err  error

	since    int64 // the Set's tick at which the first came
	id       []byte
	answered bool
	index    uint64
}

// Barrier returns once the applied state holds every command that was
// committed before the call. It appends nothing to the log.
func (g *Group) Barrier(ctx context.Context) error {
	g.queueMu.Lock()
	if g.closed {
		g.queueMu.Unlock()
		return ErrStopped
	}
	if g.nextRound == nil {
		g.nextRound = &round{done: make(chan struct{}), since: g.set.ticks.Load()}
		g.set.signal()
	}
	r := g.nextRound
	g.queueMu.Unlock()

	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return wire.Errorf(wire.Unavailable, "gave up waiting to confirm a read: %v", ctx.Err())
	}
}

func (g *Group) startRound() {
	if g.reading != nil {
		return
	}
	g.queueMu.Lock()
	g.reading, g.nextRound = g.nextRound, nil
	g.queueMu.Unlock()
	if g.reading != nil {
		g.serial++
		g.reading.id = g.origin(g.serial).encode(nil)
		g.askRound()
	}
}

// askRound may be repeated: any answer is to a request made after all had joined the round.
func (g *Group) askRound() {
	if g.reading != nil && !g.reading.answered {
		g.raft.ReadIndex(g.reading.id)
	}
}

// chaseRound runs at each tick, since Raft drops requests without a word.
func (g *Group) chaseRound() {
	if g.reading == nil {
		return
	}
	if age := g.set.ticks.Load() - g.reading.since; age > leaderTicks {
		g.reading.err = errNoQuorum
		close(g.reading.done)
		g.reading = nil
	} else if age%resendTicks == resendTicks-1 {
		g.askRound()
	}
}

// noteReadStates runs before the turn's write, so that readers of what is
// already applied don't wait for its sync.
func (g *Group) noteReadStates(states []raft.ReadState) {
	for _, state := range states {
		if g.reading != nil && bytes.Equal(state.RequestCtx, g.reading.id) {
			g.reading.answered, g.reading.index = true, state.Index
		}
	}
	g.finishRound()
}

func (g *Group) finishRound() {
	if r := g.reading; r != nil && r.answered && r.index <= g.log.applied {
		close(r.done)
		g.reading = nil
		g.queueMu.Lock()
		defer g.queueMu.Unlock()
		if g.nextRound != nil {
			g.set.signal()
		}
	}
}
