package stream

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func ids(messages []Delivered) (list []dag.ID) {
	for _, m := range messages {
		list = append(list, m.ID)
	}
	return list
}

func TestNodesConvergeWithNoChildBeforeItsParent(t *testing.T) {
	underEachProtocol(t, func(t *testing.T, m *mesh) {
		random := testkit.Random(t)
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
		want := ids(m.all(1, (*Service).ReadOrdered))
		for id := uint64(1); id <= 3; id++ {
			seen := map[dag.ID]bool{}
			for _, message := range m.all(id, (*Service).Read) {
				if seen[message.ID] || slices.ContainsFunc(message.Parents, func(p dag.Ref) bool { return !seen[p.ID] }) {
					t.Fatalf("node %d delivered %q twice or too early", id, message.Body)
				}
				seen[message.ID] = true
			}
			if len(seen) != total || !slices.Equal(ids(m.all(id, (*Service).ReadOrdered)), want) {
				t.Errorf("node %d has %d messages, or another order", id, len(seen))
			}
		}
	})
}

func TestAMissingParentComesFromAnotherPeerWithin300ms(t *testing.T) {
	underEachProtocol(t, func(t *testing.T, m *mesh) {
		m.setDelay(without(3))
		m.add(1, "parent")
		time.Sleep(10 * time.Millisecond)
		m.setDelay(func(from, to uint64, packet []byte) time.Duration { // its author is gone, and gossip is no help
			if decoded, _ := decodeFrame(packet); decoded.Summary != nil || decoded.Digests != nil {
				return -1
			}
			return without(1)(from, to, packet)
		})
		m.add(2, "child")
		if time.Sleep(300 * time.Millisecond); len(m.all(3, (*Service).Read)) != 2 {
			t.Error("the child still waits")
		}
	})
}

func TestRetentionBoundsAStreamAndALateNodeStartsWhereItCan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, func(c *Config) { c.Retention.Size = 2 << 20 })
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
			if all := m.all(id, (*Service).Read); len(all) < 2000 || len(all) > 4000 || all[len(all)-1].ID != last.ID {
				t.Errorf("node %d has %d messages", id, len(all))
			}
		}
		time.Sleep(time.Hour + time.Minute)
		m.restart(1)
		keys := len(m.keys(1, keyStream))
		if next := m.add(1, "after all has gone"); keys > 4 || len(next.Parents) != 1 || next.Parents[0] != last.Ref {
			t.Errorf("%d keys are left, and the next message follows %v", keys, next.Parents)
		}
	})
}

func TestBadMessagesAndAFloodOfOrphansBlockNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		packet := encodeMessages(&pb.StreamUpdate{Name: "s"})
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
			if held := m.node(1).orphans.total; held != 0 || len(m.all(1, (*Service).Read)) != 1 {
				t.Errorf("%d bytes of orphans are still held, or the good message is missing", held)
			}
			return nil
		}))
	})
}
