package peer

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/fair"
)

// node is this node's connections with one other.
type node struct {
	id    uint64
	links [linkLanes]link
	// receiving is held while a lane's messages are handled, so that those of an
	// old connection all come before those of the next.
	receiving [linkLanes]chan struct{}
	heard     atomic.Int64 // nanoseconds after made, so that a step of the clock does not count
	made      time.Time
	version   atomic.Int64
	// ctx ends when the node is removed, or the Mesh closes.
	ctx    context.Context
	cancel context.CancelFunc

	mu       sync.Mutex
	identity Identity
	inbound  [linkLanes]*Conn
	broken   chan struct{}
}

func (m *Mesh) node(id uint64) *node {
	m.mu.RLock()
	n := m.nodes[id]
	m.mu.RUnlock()
	if n != nil {
		return n
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.nodes[id] == nil {
		n = &node{id: id, made: time.Now(), broken: make(chan struct{})}
		n.ctx, n.cancel = context.WithCancel(m.ctx)
		for lane := range linkLanes {
			n.receiving[lane] = make(chan struct{}, 1)
			n.links[lane] = link{
				mesh: m, node: n, lane: lane, wake: make(chan struct{}, 1), retry: make(chan struct{}, 1),
				queuedBy: map[string]int{}, heldRoom: fair.New(maxHeld),
			}
		}
		m.nodes[id] = n
	}
	return m.nodes[id]
}

// Connect keeps links to a node from now on.
func (m *Mesh) Connect(id uint64) {
	n := m.node(id)
	m.mu.Lock()
	defer m.mu.Unlock()
	for lane := range n.links {
		if l := &n.links[lane]; !l.started && m.ctx.Err() == nil {
			l.started = true
			m.tasks.Go(l.run)
		}
	}
}

// Disconnect ends all links with a node for good.
func (m *Mesh) Disconnect(id uint64) { m.node(id).cancel() }

// Broken gives a channel that closes when a message of the Calls lane, to or
// from that node, may have been lost.
func (m *Mesh) Broken(id uint64) <-chan struct{} {
	n := m.node(id)
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.broken
}

func (n *node) noteBreak(lane Lane) {
	if lane == Calls {
		n.mu.Lock()
		defer n.mu.Unlock()
		close(n.broken)
		n.broken = make(chan struct{})
	}
}

func (n *node) noteHeard() { n.heard.Store(int64(time.Since(n.made))) }

// silence gives the time since the node's last frame.
func (n *node) silence() time.Duration { return time.Since(n.made) - time.Duration(n.heard.Load()) }

func (n *node) connected() bool {
	return slices.ContainsFunc(n.inbound[:], func(c *Conn) bool { return c != nil })
}

// receive hands on the messages of a link that a peer has opened.
func (m *Mesh) receive(c *Conn, lane Lane) error {
	n := m.node(c.Peer.Node)
	defer context.AfterFunc(n.ctx, c.Close)()
	m.Connect(n.id) // a joiner must answer before it knows the members
	n.noteHeard()
	n.mu.Lock()
	if old := n.inbound[lane]; old != nil {
		old.Close()
	}
	n.inbound[lane] = c
	n.mu.Unlock()
	signal(n.links[lane].retry) // the node is evidently there

	n.receiving[lane] <- struct{}{}
	defer func() {
		n.mu.Lock()
		if n.inbound[lane] == c {
			n.inbound[lane] = nil
		}
		n.mu.Unlock()
		<-n.receiving[lane]
		n.noteBreak(lane)
	}()
	done := make(chan struct{})
	defer close(done)
	m.tasks.Go(func() { m.echo(n, lane, c, done) })
	for {
		message, err := readFrame(c.reader, MaxFrameSize)
		if err != nil {
			return err
		}
		n.noteHeard()
		frames := [][]byte{message}
		if m.config.Disturb != nil {
			frames = m.config.Disturb(n.id, int(lane), message)
		}
		for _, frame := range frames {
			if err := m.deliver(n.id, lane, frame); err != nil {
				return err
			}
		}
	}
}

// echo shows the dialler that its link is alive and whom this node reaches, and ends
// one from a silent node.
func (m *Mesh) echo(n *node, lane Lane, c *Conn, done <-chan struct{}) {
	defer c.Close()
	ticker := time.NewTicker(keepAlive)
	defer ticker.Stop()
	for n.silence() < 2*linkTimeout && c.Write(m.reach(lane)[:]) == nil {
		select {
		case <-done:
			return
		case <-ticker.C:
		}
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
