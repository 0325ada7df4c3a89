// Package peer links the nodes of a cluster over one port, with mutual TLS 1.3.
// Each kind of traffic has a connection of its own, so none waits behind another.
package peer

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/limits"
	"github.com/meshhost/meshhost/host/internal/platform"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Lane is a kind of traffic.
type Lane int

// The lanes before Snapshots are links: lasting connections that carry one-way
// messages from the node that dialled. The others take a connection per use.
const (
	Probes Lane = iota
	Raft
	Calls
	Bus
	Streams
	Registry
	Snapshots
	Requests

	linkLanes = Snapshots
)

// The connections that are not admitted yet are bounded in all, by limits.Handshakes, so
// that strangers can't use up the descriptors. One source gets half of those, and this
// many at most, so that one stranger can't keep members out.
const maxHandshakesPerSource = 256

// Config describes a node to its Mesh.
type Config struct {
	// Listener is nil for a node that has no peer port. The Mesh closes it.
	Listener net.Listener
	// Dial and Disturb are those of a platform.Platform. Nil means a real machine.
	Dial    func(context.Context, *net.Dialer, string) (net.Conn, error)
	Disturb func(from uint64, lane int, frame []byte) [][]byte
	Key     ed25519.PrivateKey
	Secret  string
	Self    Identity
	// Directory gives what the cluster has recorded of a node, if anything.
	Directory func(node uint64) Identity
	// Dead, if set, reports whether the cluster has recorded a node as dead. One whose storage is stuck keeps its links up.
	Dead func(node uint64) bool
	// Superseded is told when a peer knows of a later run of this node, or that it was removed.
	Superseded func(error)
	// Claimed, if set, is told when a node of another cluster with the same secret takes this one for its peer.
	Claimed func(as uint64, by Identity)
	// Versions is those of this release if zero.
	Versions Versions
	// ClusterVersion, if set, gives the version that the cluster has switched to. Peers without it are refused.
	ClusterVersion func() int
	// HoldFor is how long SendOrHold keeps a message.
	HoldFor time.Duration
	Logger  *slog.Logger
}

// Mesh is one node's connections. Handlers are set before Serve.
type Mesh struct {
	config Config
	tls    *tls.Config
	secret func() ([]byte, error)
	bound  net.IP
	self   atomic.Pointer[Identity]

	serving    atomic.Bool
	onMessage  [linkLanes]func(from uint64, message []byte) error
	onSnapshot func(*Conn) error
	onRequest  map[string]requestHandler

	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	mu         sync.RWMutex
	nodes      map[uint64]*node
	handshakes map[string]int // by source, and under "" in all
	complaints int
	quietUntil time.Time
}

// New makes a Mesh that can dial at once, and that admits others after Serve.
func New(config Config) (*Mesh, error) {
	tlsConfig, err := newTLSConfig(config.Key)
	if err != nil {
		return nil, err
	}
	if config.Dial == nil {
		config.Dial = platform.DialTCP
	}
	m := &Mesh{
		config: config, tls: tlsConfig, nodes: map[uint64]*node{}, handshakes: map[string]int{}, onRequest: map[string]requestHandler{},
		secret: sync.OnceValues(func() ([]byte, error) { return stretch(config.Secret) }),
	}
	m.SetSelf(config.Self)
	m.ctx, m.cancel = context.WithCancel(context.Background())
	if config.Listener != nil {
		m.bound = config.Listener.Addr().(*net.TCPAddr).IP
		m.tasks.Go(m.accept)
	}
	return m, nil
}

// Self gives this node's identity.
func (m *Mesh) Self() Identity { return *m.self.Load() }

// SetSelf gives a node that has joined its cluster and its id.
func (m *Mesh) SetSelf(self Identity) {
	self.Key = m.config.Key.Public().(ed25519.PublicKey)
	m.self.Store(&self)
}

// OnMessage sets who takes a link's messages. An error ends
// the connection. The handler may keep the bytes.
func (m *Mesh) OnMessage(lane Lane, handle func(from uint64, message []byte) error) {
	m.onMessage[lane] = handle
}

// OnSnapshot sets who takes the connections of that lane.
func (m *Mesh) OnSnapshot(handle func(*Conn) error) { m.onSnapshot = handle }

// Serve starts admitting peers, and links to those that it has learnt of.
func (m *Mesh) Serve() {
	m.serving.Store(true)
	m.mu.RLock()
	known := slices.Collect(maps.Keys(m.nodes))
	m.mu.RUnlock()
	for _, id := range known {
		m.Connect(id)
	}
}

// Close ends every connection, and waits for the handlers.
func (m *Mesh) Close() error {
	m.mu.Lock()
	m.cancel()
	m.mu.Unlock()
	var err error
	if m.config.Listener != nil {
		err = m.config.Listener.Close()
	}
	m.tasks.Wait()
	return err
}

// Stream passes use a connection to a node, which ends with ctx.
func (m *Mesh) Stream(ctx context.Context, to uint64, use func(*Conn) error) error {
	c, err := m.dial(ctx, m.Lookup(to).Address, to, Snapshots)
	if err != nil {
		return err
	}
	defer c.Close()
	defer context.AfterFunc(ctx, c.Close)()
	return use(c)
}

// Reach checks that a node that has yet to serve listens at the address that it gave.
func (m *Mesh) Reach(ctx context.Context, id Identity) error {
	found, err := m.Identify(ctx, id.Address)
	if found.Key.Equal(id.Key) {
		return nil
	}
	if _, refused := errors.AsType[*Refusal](err); err != nil && !refused {
		return err
	}
	return errors.New("another node answers there")
}

// Identify tells who is at an address, and why it would not take a request from this node.
// A node that refuses is still identified, provided that it holds the cluster secret.
func (m *Mesh) Identify(ctx context.Context, address string) (Identity, error) {
	c, err := m.dial(ctx, address, 0, Requests)
	if refusal, refused := errors.AsType[*Refusal](err); refused {
		return refusal.by, err
	}
	if err != nil {
		return Identity{}, err
	}
	c.Close()
	return c.Peer, nil
}

// Linked reports whether this node's own path to another is up.
func (m *Mesh) Linked(id uint64) bool { return m.node(id).links[Probes].up.Load() }

// countHandshake adds to a source's count, and reports whether it is within the bounds.
func (m *Mesh) countHandshake(raw net.Conn, delta int) bool {
	source, _, _ := net.SplitHostPort(raw.RemoteAddr().String())
	m.mu.Lock()
	defer m.mu.Unlock()
	m.handshakes[""] += delta
	if m.handshakes[source] += delta; m.handshakes[source] == 0 {
		delete(m.handshakes, source)
	}
	total := limits.Handshakes()
	return m.handshakes[""] <= total && m.handshakes[source] <= min(total/2, maxHandshakesPerSource)
}

func (m *Mesh) accept() {
	for {
		raw, err := m.config.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of file descriptors, most likely
			m.complain("can't accept a peer", "error", err)
			time.Sleep(minRedial)
			continue
		}
		if m.countHandshake(raw, 1) {
			m.tasks.Go(func() { m.attend(raw) })
		} else {
			m.countHandshake(raw, -1)
			m.complain("refused a peer", "from", raw.RemoteAddr(), "error", "too many handshakes are under way")
			_ = raw.Close()
		}
	}
}

func (m *Mesh) attend(raw net.Conn) {
	c := newConn(tls.Server(raw, m.tls))
	defer c.Close()
	defer context.AfterFunc(m.ctx, c.Close)()
	lane, err := m.admit(c)
	m.countHandshake(raw, -1)
	switch {
	case err != nil:
	case lane == Requests:
		err = m.answer(c)
	case lane == Snapshots:
		err = m.onSnapshot(c)
	default:
		err = m.receive(c, lane)
	}
	// A peer that looks for another node at this address goes on dialling, and says so in its own log.
	refusal, refused := errors.AsType[*Refusal](err)
	routine := refused && (refusal.Reason == NotReady || refusal.Reason == WrongNode)
	if err != nil && !hungUp(err) && !routine {
		m.complain("refused a peer", "from", c.tls.RemoteAddr(), "error", err)
	}
}

// hungUp tells a connection that merely ended from one that carried something wrong.
func hungUp(err error) bool {
	_, failed := errors.AsType[*net.OpError](err)
	return failed || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || wire.CodeOf(err) == wire.Unavailable
}

// complain logs 20 lines a minute at most, since strangers can cause them.
func (m *Mesh) complain(message string, args ...any) {
	m.mu.Lock()
	if now := time.Now(); now.After(m.quietUntil) {
		m.complaints, m.quietUntil = 0, now.Add(time.Minute)
	}
	m.complaints++
	heard := m.complaints <= 20
	m.mu.Unlock()
	if heard {
		m.config.Logger.Warn(message, args...)
	}
}
