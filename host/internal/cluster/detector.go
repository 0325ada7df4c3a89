package cluster

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/swim"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// verdicts is what the detector thinks at one moment. It is never changed in place.
type verdicts struct {
	nodes    map[uint64]verdict
	fenced   bool
	replaced chan struct{}
}

type verdict struct {
	state       wire.NodeState
	incarnation uint64 // of the member, when the watch began
}

func (v *verdicts) state(id uint64) wire.NodeState { return cmp.Or(v.nodes[id].state, wire.NodeAlive) }

// detector gives a swim.Prober its clock and its network.
type detector struct {
	mesh      *peer.Mesh
	stuck     func() bool
	period    time.Duration
	logger    *slog.Logger
	verdicts  atomic.Pointer[verdicts]
	company   chan struct{} // closed once there is someone to watch
	accompany func()

	mu      sync.Mutex
	prober  *swim.Prober
	watched map[uint64]uint64 // each node's incarnation
}

func newDetector(mesh *peer.Mesh, stuck func() bool, timing swim.Timing, logger *slog.Logger) *detector {
	d := &detector{
		mesh: mesh, stuck: stuck, period: timing.Period(), logger: logger, company: make(chan struct{}), watched: map[uint64]uint64{},
		prober: swim.New(mesh.Self().Node, timing, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))),
	}
	d.accompany = sync.OnceFunc(func() { close(d.company) })
	d.verdicts.Store(&verdicts{replaced: make(chan struct{})})
	return d
}

// watch gives a member a clean slate each time that it has reported ready.
func (d *detector) watch(m *control.Member, voter bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if incarnation, known := d.watched[m.ID]; known && incarnation == m.Incarnation {
		d.prober.SetVoter(m.ID, voter)
		return
	}
	d.accompany()
	state := wire.NodeAlive
	if m.Dead {
		state = wire.NodeDead
	}
	d.watched[m.ID] = m.Incarnation
	d.prober.Watch(m.ID, state, voter)
	d.publish()
}

func (d *detector) forget(id uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.watched, id)
	d.prober.Forget(id)
}

func (d *detector) run(ctx context.Context) {
	select {
	case <-d.company:
	case <-ctx.Done():
	}
	ticker := time.NewTicker(d.period)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		d.mu.Lock()
		messages := d.prober.Tick(time.Now())
		d.publish()
		d.mu.Unlock()
		for _, m := range messages {
			d.send(m)
		}
	}
}

func (d *detector) send(m swim.Message) {
	_ = d.mesh.Send(m.To, peer.Probes, m.Encode()) // the silence is the finding
}

func (d *detector) receive(from uint64, data []byte) error {
	m, err := swim.Decode(data)
	if err != nil {
		return err
	}
	d.mu.Lock()
	reply, send := d.prober.Receive(from, m)
	d.mu.Unlock()
	// A node whose storage is stuck plays dead, so that its containers are recovered.
	if send && reply.To <= control.MaxNodeID && (m.Target != d.mesh.Self().Node || !d.stuck()) {
		d.send(reply)
	}
	return nil
}

func (d *detector) publish() {
	old := d.verdicts.Load()
	next := &verdicts{nodes: make(map[uint64]verdict, len(d.watched)), fenced: d.prober.Fenced()}
	changed := next.fenced != old.fenced
	if changed {
		d.logger.Warn("the node's view of a quorum changed", "fenced", next.fenced)
	}
	for id, incarnation := range d.watched {
		v := verdict{d.prober.State(id), incarnation}
		if v.state != old.state(id) {
			d.logger.Info("a node changed state", "node", id, "state", v.state)
		}
		next.nodes[id], changed = v, changed || v != old.nodes[id]
	}
	if changed {
		next.replaced = make(chan struct{})
		d.verdicts.Store(next)
		close(old.replaced)
	}
}
