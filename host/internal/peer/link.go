package peer

import (
	"context"
	"encoding/binary"
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/fair"
)

const (
	// Both ends of a link send a frame this often. A link that is silent for
	// linkTimeout is dialled anew, as TCP can take minutes to notice a healed network.
	keepAlive   = 500 * time.Millisecond
	linkTimeout = 5 * time.Second
	minRedial   = 20 * time.Millisecond
	maxRedial   = time.Second
	// maxQueued bounds the bytes that wait for one link.
	maxQueued = 64 << 20
	// maxHeld bounds the bytes that SendOrHold keeps for one link besides.
	maxHeld = 128 << 20
	// relayed is the user of the calls and replies that are passed on for other nodes. No pool has this name.
	relayed = "(relayed)"
	// maxSpare is the largest buffer that a link keeps for reuse.
	maxSpare = 1 << 20
)

// Errors of Send. After either, the message was not sent.
var (
	ErrDown = errors.New("there is no connection")
	ErrFull = errors.New("too much is waiting to be sent")
)

// link sends one lane's messages to one node, in order and at most once.
type link struct {
	mesh        *Mesh
	node        *node
	lane        Lane
	wake, retry chan struct{}
	started     bool // guarded by the Mesh

	up    atomic.Bool             // set under mu
	reach atomic.Pointer[nodeSet] // the nodes to which the receiver can pass messages on

	mu       sync.Mutex
	queued   []byte         // frames for the present connection
	queuedBy map[string]int // the bytes of its messages, by user
	held     []heldMessage
	heldRoom *fair.Limit
}

type heldMessage struct {
	user    string
	message []byte
	expires time.Time
}

// Send queues a message, and never blocks.
func (m *Mesh) Send(to uint64, lane Lane, message []byte) error {
	return m.SendFor("", to, lane, message)
}

// SendFor is Send for a user, such as a pool, which gets only its fair share of the link's queue.
// The user "" may fill it.
func (m *Mesh) SendFor(user string, to uint64, lane Lane, message []byte) error {
	err := m.node(to).links[lane].send(user, 0, 0, message)
	if errors.Is(err, ErrDown) {
		return m.relay(user, to, lane, message)
	}
	return err
}

// SendOrHold is SendFor, except that a message waits up to HoldFor for a connection, or for room.
func (m *Mesh) SendOrHold(user string, to uint64, lane Lane, message []byte) error {
	if m.SendFor(user, to, lane, message) == nil {
		return nil
	}
	l := &m.node(to).links[lane]
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.heldRoom.TryTake(user, int64(len(message))) {
		return ErrFull
	}
	l.held = append(l.held, heldMessage{user, message, time.Now().Add(m.config.HoldFor)})
	return nil
}

func (l *link) send(user string, to, from byte, message []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.enqueue(user, to, from, message)
}

func (l *link) enqueue(user string, to, from byte, message []byte) error {
	switch {
	case !l.up.Load():
		return ErrDown
	case !l.hasRoom(user, len(message)):
		return ErrFull
	}
	l.queued = append(append(binary.BigEndian.AppendUint32(l.queued, uint32(envelopeSize+len(message))), to, from), message...)
	l.queuedBy[user] += len(message)
	signal(l.wake)
	return nil
}

func (l *link) hasRoom(user string, size int) bool {
	free := maxQueued - len(l.queued)
	if user == "" {
		return size <= free
	}
	return fair.Admits(int64(l.queuedBy[user]), int64(size), int64(free))
}

// releaseHeld queues the held messages for which there is room, and drops those that expired.
func (l *link) releaseHeld() {
	l.held = slices.DeleteFunc(l.held, func(h heldMessage) bool {
		gone := time.Now().After(h.expires) || l.enqueue(h.user, 0, 0, h.message) == nil
		if gone {
			l.heldRoom.Release(h.user, int64(len(h.message)))
		}
		return gone
	})
}

func (l *link) setUp(up bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.up.Store(up)
	l.queued = nil
	clear(l.queuedBy)
	l.releaseHeld()
}

func (l *link) run() {
	m := l.mesh
	var reported Reason
	for pause := minRedial; l.node.ctx.Err() == nil; pause = min(2*pause, maxRedial) {
		c, err := m.dial(l.node.ctx, m.Lookup(l.node.id).Address, l.node.id, l.lane)
		if refusal, refused := errors.AsType[*Refusal](err); err == nil {
			l.pump(c)
			pause, reported = minRedial, ""
		} else if refused && (refusal.Reason == Superseded || refusal.Reason == Removed) {
			m.config.Superseded(refusal)
		} else if refused && refusal.Reason != reported && refusal.Reason != NotReady && l.lane == Probes {
			reported = refusal.Reason
			m.config.Logger.Warn("a peer refuses this node", "node", l.node.id, "error", refusal)
		}
		if l.setUp(false); err == nil {
			l.node.noteBreak(l.lane)
		}
		select {
		case <-l.node.ctx.Done():
		case <-l.retry:
		case <-time.After(pause):
		}
	}
}

// pump writes until the connection ends. All that queued up during one write goes in the next.
func (l *link) pump(c *Conn) {
	defer c.Close()
	defer context.AfterFunc(l.node.ctx, c.Close)()
	ended := make(chan struct{})
	l.mesh.tasks.Go(func() {
		defer close(ended)
		defer c.Close()
		defer l.noteReach(nil)
		for c.tls.SetReadDeadline(time.Now().Add(linkTimeout)) == nil {
			frame, err := readFrame(c.reader, len(nodeSet{}))
			if err != nil {
				return
			}
			l.noteReach(frame)
		}
	})
	l.setUp(true)
	ticker := time.NewTicker(keepAlive)
	defer ticker.Stop()
	var frames []byte
	for {
		select {
		case <-ended:
			return
		case <-l.wake:
			if l.lane == Calls {
				runtime.Gosched() // so that other runnable callers join this write
			}
		case <-ticker.C:
			_ = l.send("", 0, 0, nil) // a full link needs no keeping alive
		}
		if cap(frames) > maxSpare {
			frames = nil
		}
		l.mu.Lock()
		frames, l.queued = l.queued, frames[:0]
		clear(l.queuedBy)
		l.releaseHeld()
		l.mu.Unlock()
		if _, err := c.tls.Write(frames); err != nil {
			return
		}
	}
}
