package replica

import (
	"bytes"
	"context"

	"go.etcd.io/raft/v3"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// round is one ReadIndex request, shared by all who asked before it began.
type round struct {
	done chan struct{}
	err  error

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
		g.nextRound = &round{done: make(chan struct{})}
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
		g.reading.id = codec.AppendUints(nil, g.set.config.Node, g.set.config.Generation, g.serial)
		g.raft.ReadIndex(g.reading.id)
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
	}
}
