package stream

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// mesh is three nodes on synctest's clock.
type mesh struct {
	t         *testing.T
	retention feed.Retention
	packets   sync.WaitGroup
	mu        sync.Mutex
	nodes     [4]*Service
	stores    [4]*store.Memory
	// delay gives a packet's, or a negative one to lose it.
	delay func(from, to uint64, packet []byte) time.Duration
}

func sound(_, _ uint64, _ []byte) time.Duration { return time.Millisecond }

func without(id uint64) func(from, to uint64, packet []byte) time.Duration {
	return func(from, to uint64, _ []byte) time.Duration {
		return map[bool]time.Duration{true: -1}[from == id || to == id]
	}
}

func newMesh(t *testing.T, size int64) *mesh {
	m := &mesh{t: t, retention: feed.Retention{Age: time.Hour, Size: size}, delay: sound}
	for id := uint64(1); id <= 3; id++ {
		m.stores[id] = store.NewMemory()
		m.restart(id)
	}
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

func (m *mesh) restart(id uint64) {
	m.stores[id] = m.stores[id].Crash()
	if old := m.node(id); old != nil {
		old.Close()
		old.Writer.Close()
	}
	s, err := Open(Config{
		Node: id, Writer: feed.NewWriter(m.stores[id], clock.New(time.Now), func(error) {}), Retention: m.retention, Metrics: metrics.New(), Logger: slog.New(slog.DiscardHandler),
		Peers: func() []uint64 { return slices.DeleteFunc([]uint64{1, 2, 3}, func(n uint64) bool { return n == id }) },
		Send: func(to uint64, packet []byte) error {
			m.mu.Lock()
			defer m.mu.Unlock()
			if delay := m.delay(id, to, packet); delay >= 0 {
				m.packets.Go(func() { time.Sleep(delay); m.node(to).Receive(id, packet) })
			}
			return nil
		},
	})
	testkit.Check(m.t, err)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.nodes[id] = s
}

func (m *mesh) add(id uint64, body string) *dag.Message {
	message, err := m.node(id).Append("s", []byte(body))
	testkit.Check(m.t, err)
	return message
}

func (m *mesh) all(id uint64, read func(*Stream, uint64, int) ([]Delivered, error)) (all []Delivered) {
	s := m.node(id).Directory().Streams["s"]
	for after := uint64(0); s != nil; after = all[len(all)-1].Position {
		page, err := read(s, after, 70)
		if testkit.Check(m.t, err); len(page) == 0 {
			break
		}
		all = append(all, page...)
	}
	return all
}

func ids(messages []Delivered) (list []dag.ID) {
	for _, m := range messages {
		list = append(list, m.ID)
	}
	return list
}

func TestNodesConvergeWithNoChildBeforeItsParent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, random := newMesh(t, 1<<30), testkit.Random(t)
		faults := rand.New(rand.NewPCG(random.Uint64(), 0))
		const total = 1500
		for i := range total {
			if i%100 == 0 {
				cut := without(random.Uint64N(4))
				m.setDelay(func(from, to uint64, packet []byte) time.Duration {
					if cut(from, to, packet) < 0 {
						return -1
					}
					return time.Duration(faults.IntN(100)-20) * time.Millisecond
				})
				m.restart(1 + random.Uint64N(3))
			}
			m.add(1+random.Uint64N(3), fmt.Sprint(i))
			time.Sleep(time.Duration(random.IntN(30)) * time.Millisecond)
		}
		m.setDelay(sound)
		time.Sleep(2 * time.Second)
		want := ids(m.all(1, (*Stream).ReadOrdered))
		for id := uint64(1); id <= 3; id++ {
			seen := map[dag.ID]bool{}
			for _, message := range m.all(id, (*Stream).Read) {
				if seen[message.ID] || slices.ContainsFunc(message.Parents, func(p dag.Ref) bool { return !seen[p.ID] }) {
					t.Fatalf("node %d delivered %q twice or too early", id, message.Body)
				}
				seen[message.ID] = true
			}
			if len(seen) != total || !slices.Equal(ids(m.all(id, (*Stream).ReadOrdered)), want) {
				t.Errorf("node %d has %d messages, or another order", id, len(seen))
			}
		}
	})
}

func TestAMissingParentComesFromAnotherPeerWithin300ms(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 1<<30)
		m.setDelay(without(3))
		m.add(1, "parent")
		time.Sleep(10 * time.Millisecond)
		m.setDelay(func(from, to uint64, packet []byte) time.Duration { // its author is gone, and gossip is no help
			if packet[0] == kindDigests {
				return -1
			}
			return without(1)(from, to, packet)
		})
		m.add(2, "child")
		if time.Sleep(300 * time.Millisecond); len(m.all(3, (*Stream).Read)) != 2 {
			t.Error("the child still waits")
		}
	})
}

func TestRetentionBoundsAStreamAndALateNodeStartsWhereItCan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 2<<20)
		m.setDelay(without(3))
		for i := range uint64(6000) {
			m.add(1+i%2, string(make([]byte, 300)))
		}
		time.Sleep(5 * time.Second)
		m.setDelay(sound)
		time.Sleep(5 * time.Second)
		last := m.add(3, "caught up")
		time.Sleep(2 * time.Second)
		for id := uint64(1); id <= 3; id++ {
			if all := m.all(id, (*Stream).Read); len(all) < 2000 || len(all) > 4000 || all[len(all)-1].ID != last.ID {
				t.Errorf("node %d has %d messages", id, len(all))
			}
		}
		time.Sleep(time.Hour + time.Minute)
		m.restart(1)
		keys := 0
		testkit.Check(t, m.stores[1].Scan("", "", func(store.Item) bool { keys++; return true }))
		if next := m.add(1, "after all has gone"); keys > 5 || len(next.Parents) != 1 || next.Parents[0] != last.Ref {
			t.Errorf("%d keys are left, and the next message follows %v", keys, next.Parents)
		}
	})
}

func TestBadMessagesAndAFloodOfOrphansBlockNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 1<<30)
		packet := messagesHeader("s", false, nil)
		add := func(message *dag.Message) { packet = codec.AppendBytes(packet, message.Encode()) }
		for i := range limits.Orphans + 5 {
			add((&dag.Message{Ref: dag.Ref{Author: "x", Lamport: uint64(2 + i)}, Stream: "s", Parents: []dag.Ref{{Author: "nobody", Lamport: 1}}}).Seal())
		}
		add(&dag.Message{Ref: dag.Ref{Author: "y", Lamport: 1}, Stream: "s"})
		add((&dag.Message{Ref: dag.Ref{Author: "y", Lamport: 1<<64 - 1}, Stream: "s"}).Seal())
		add((&dag.Message{Ref: dag.Ref{Author: "y", Lamport: 1}, Stream: "other"}).Seal())
		m.node(1).Receive(2, packet)
		m.node(1).Receive(2, []byte{9})
		m.add(2, "good")
		time.Sleep(time.Minute)
		for reason, want := range map[string]float64{"too_many_orphans": 5, "wrong_id": 1, "bad_lamport": 1, "misaddressed": 1, "malformed": 1} {
			if got := testkit.Metric(t, m.node(1).Metrics.Handler(), fmt.Sprintf(`meshhost_refused_total{part="stream",reason=%q}`, reason)); got != want {
				t.Errorf("%v were counted as %s", got, reason)
			}
		}
		testkit.Check(t, m.node(1).Writer.Do(func(*feed.Turn) error {
			if held := m.node(1).held; held != 0 || len(m.all(1, (*Stream).Read)) != 1 {
				t.Errorf("%d bytes of orphans are still held, or the good message is missing", held)
			}
			return nil
		}))
	})
}

func FuzzReceive(f *testing.F) {
	f.Add(codec.AppendBytes(messagesHeader("s", true, []dag.Ref{{Author: "a", Lamport: 3}}), (&dag.Message{Ref: dag.Ref{Lamport: 1}, Stream: "s"}).Seal().Encode()))
	f.Add(codec.AppendUints(codec.AppendBytes(codec.AppendBytes([]byte{kindHave}, "s"), "1"), 0))
	f.Add(appendDigest([]byte{kindDigests}, "s", 5))
	f.Fuzz(func(t *testing.T, packet []byte) {
		synctest.Test(t, func(t *testing.T) {
			m := newMesh(t, 1<<30)
			m.add(1, "before")
			m.node(1).Receive(2, packet)
			m.add(1, "after")
		})
	})
}
