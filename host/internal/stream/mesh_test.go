package stream

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// mesh is three nodes on synctest's clock.
type mesh struct {
	t        *testing.T
	options  []func(*Config)
	protocol atomic.Int32
	packets  sync.WaitGroup
	// sent counts the bytes of all packets, and reads the stores' reads.
	sent, reads atomic.Int64
	pools       [4]*fakePool

	mu     sync.Mutex
	nodes  [4]*Service
	stores [4]*store.Memory
	// delay gives a packet's, or a negative one to lose it.
	delay func(from, to uint64, packet []byte) time.Duration
}

// skipIfShort is for the tests with the most simulated gossip, which takes minutes under the race detector.
func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("it simulates hours of gossip")
	}
}

func sound(_, _ uint64, _ []byte) time.Duration { return time.Millisecond }

func without(id uint64) func(from, to uint64, packet []byte) time.Duration {
	return func(from, to uint64, _ []byte) time.Duration {
		return map[bool]time.Duration{true: -1}[from == id || to == id]
	}
}

func newMesh(t *testing.T, options ...func(*Config)) *mesh { return newMeshOf(t, 2, options...) }

func newMeshOf(t *testing.T, protocol int32, options ...func(*Config)) *mesh {
	m := &mesh{t: t, options: options, delay: func(_, _ uint64, _ []byte) time.Duration { return -1 }}
	m.protocol.Store(protocol)
	for id := uint64(1); id <= 3; id++ {
		m.stores[id], m.pools[id] = store.NewMemory(), &fakePool{}
		m.restart(id)
	}
	m.setDelay(sound)
	t.Cleanup(func() {
		m.setDelay(func(_, _ uint64, _ []byte) time.Duration { return -1 })
		for _, s := range m.nodes[1:] {
			s.Close()
			s.Writer.Close()
		}
		m.packets.Wait()
	})
	return m
}

func underEachProtocol(t *testing.T, test func(*testing.T, *mesh)) {
	for _, protocol := range []int32{1, 2} {
		t.Run(fmt.Sprint("protocol ", protocol), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, newMeshOf(t, protocol)) })
		})
	}
}

func (m *mesh) node(id uint64) *Service {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.nodes[id]
}

func (m *mesh) setDelay(delay func(from, to uint64, packet []byte) time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.delay = delay
}

// countingStore counts its Gets, and the items that its Scans visit.
type countingStore struct {
	store.Store
	reads *atomic.Int64
}

func (c countingStore) Get(key string) ([]byte, bool, error) {
	c.reads.Add(1)
	return c.Store.Get(key)
}

func (c countingStore) Scan(start, end string, visit func(store.Item) bool) error {
	c.reads.Add(1)
	return c.Store.Scan(start, end, func(item store.Item) bool {
		c.reads.Add(1)
		return visit(item)
	})
}

func (m *mesh) restart(id uint64) {
	m.stores[id] = m.stores[id].Crash()
	if old := m.node(id); old != nil {
		old.Close()
		old.Writer.Close()
	}
	config := Config{
		Node: id, Writer: feed.NewWriter(countingStore{m.stores[id], &m.reads}, clock.New(time.Now), func(error) {}),
		Retention: feed.Retention{Age: time.Hour, Size: 1 << 30}, Capacity: Capacity,
		Metrics: metrics.New(), Logger: slog.New(slog.DiscardHandler),
		Protocol: func() int { return int(m.protocol.Load()) },
		Peers:    func() []uint64 { return slices.DeleteFunc([]uint64{1, 2, 3}, func(n uint64) bool { return n == id }) },
		Send: func(to uint64, packet []byte) error {
			if isUpgraded(packet) && m.protocol.Load() == 1 {
				m.t.Errorf("node %d sent a packet of protocol 2 too early", id)
			}
			m.sent.Add(int64(len(packet)))
			m.mu.Lock()
			defer m.mu.Unlock()
			if delay := m.delay(id, to, packet); delay >= 0 {
				m.packets.Go(func() { time.Sleep(delay); m.node(to).Receive(id, packet) })
			}
			return nil
		},
	}
	for _, option := range m.options {
		option(&config)
	}
	s, err := Open(config)
	testkit.Check(m.t, err)
	s.SetSubscriptions(m.pools[id])
	m.mu.Lock()
	defer m.mu.Unlock()
	m.nodes[id] = s
}

// add appends to the stream s, which most tests use.
func (m *mesh) add(id uint64, body string) *dag.Message { return m.addTo(id, "s", body) }

func (m *mesh) addTo(id uint64, name, body string) *dag.Message {
	m.t.Helper()
	message, _, err := m.node(id).Append(m.t.Context(), name, "", []byte(body))
	testkit.Check(m.t, err)
	return message
}

// carry appends as a container does whose last message is given, if it had one.
func (m *mesh) carry(id uint64, name, author, body string, last ...dag.Ref) (dag.Ref, error) {
	s, ctx := m.node(id), m.t.Context()
	if err := s.Fetch(ctx, name, last, 1); err != nil {
		return dag.Ref{}, err
	}
	heads, lamport, err := s.Heads(ctx, name, author)
	if err != nil {
		return dag.Ref{}, err
	}
	message := &dag.Message{Ref: dag.Ref{Author: author, Lamport: lamport}, Stream: name, Parents: heads, Body: []byte(body)}
	if _, err := s.Insert(ctx, name, []*dag.Message{message.Seal()}); err != nil {
		return dag.Ref{}, err
	}
	return message.Ref, s.Secure(ctx, name, []dag.Ref{message.Ref}, 1)
}

func (m *mesh) all(id uint64, read func(*Service, string, uint64, int) ([]Delivered, error)) (all []Delivered) {
	for after := uint64(0); ; after = all[len(all)-1].Position {
		page, err := read(m.node(id), "s", after, 70)
		testkit.Check(m.t, err)
		if len(page) == 0 {
			return all
		}
		all = append(all, page...)
	}
}

func bodies(messages []Delivered) (list []string) {
	for _, m := range messages {
		list = append(list, string(m.Body))
	}
	return list
}

// expect wants every node to have just these messages in s, in any order.
func (m *mesh) expect(want ...string) {
	m.t.Helper()
	for id := uint64(1); id <= 3; id++ {
		if got := slices.Sorted(slices.Values(bodies(m.all(id, (*Service).Read)))); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			m.t.Fatalf("node %d has %.20q; want %.20q", id, got, want)
		}
	}
}

func (m *mesh) keys(id uint64, prefix string) (keys []string) {
	testkit.Check(m.t, m.stores[id].Scan(prefix, store.PrefixEnd(prefix), func(item store.Item) bool {
		keys = append(keys, item.Key)
		return true
	}))
	return keys
}

// fakePool is one node's view of a pool that subscribes to all streams. At first it does not subscribe yet.
type fakePool struct {
	mu           sync.Mutex
	held, unsure bool
	owned        bool
	subscribes   bool // it is held here or elsewhere
	cursors      map[string]uint64
}

func (p *fakePool) set(edit func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cursors == nil {
		p.cursors = map[string]uint64{}
	}
	edit()
}

func (p *fakePool) subscriber() feed.Subscriber {
	return feed.Subscriber{ID: "1.0", Cursor: func(author string) uint64 {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.cursors[author]
	}}
}

func (p *fakePool) OfStream(string) (here feed.Subscribers, elsewhere []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	here = feed.Subscribers{Complete: !p.unsure}
	if p.held {
		subscriber := p.subscriber()
		subscriber.Owned = p.owned
		here.List = append(here.List, subscriber)
	} else if p.subscribes {
		elsewhere = append(elsewhere, p.subscriber().ID)
	}
	return here, elsewhere
}

func (p *fakePool) StreamGrew(string) {}

// take has the pool take a page of s from a node. It gives the messages, and the number that gaps stood for.
func (m *mesh) take(id uint64, limit int) (taken []string, lost int) {
	p := m.pools[id]
	page, err := m.node(id).ReadUnread("s", p.subscriber(), 0, limit, feed.PageSize)
	testkit.Check(m.t, err)
	p.set(func() {
		for _, gap := range page.Gaps {
			lost += int(gap.CountAbove(p.cursors[gap.Lane]))
			p.cursors[gap.Lane] = gap.Last()
		}
		for _, message := range page.Messages {
			if message.Lamport > p.cursors[message.Author] {
				taken = append(taken, string(message.Body))
				p.cursors[message.Author] = message.Lamport
			}
		}
	})
	return taken, lost
}
