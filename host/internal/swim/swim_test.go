package swim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

var conservative = Timing{Interval: 2 * time.Second, Direct: 5 * time.Second, Indirect: 3 * time.Second, Suspicion: 10 * time.Second, Helpers: 3}

// world runs probers on a clock of its own, and notes what node 1 thinks.
type world struct {
	now        time.Duration
	probers    map[uint64]*Prober
	lost       func(from, to uint64) bool
	paused     uint64
	sent       []Message // by node 1
	transcript []string
	last       map[uint64]wire.NodeState
}

func newWorld(size uint64) *world {
	w := &world{probers: map[uint64]*Prober{}, last: map[uint64]wire.NodeState{}, lost: func(_, _ uint64) bool { return false }}
	for id := uint64(1); id <= size; id++ {
		w.probers[id], w.last[id] = New(id, conservative, rand.New(rand.NewPCG(id, 0))), wire.NodeAlive
		for other := uint64(1); other <= size; other++ {
			w.probers[id].Watch(other, wire.NodeAlive, true)
		}
	}
	return w
}

func (w *world) deliver(from uint64, m Message) {
	if from == 1 {
		w.sent = append(w.sent, m)
	}
	if w.lost(from, m.To) || m.To == w.paused {
		return
	}
	arrived, _ := Decode(m.Encode())
	if reply, send := w.probers[m.To].Receive(from, arrived); send {
		w.deliver(m.To, reply)
	}
}

func (w *world) run(d time.Duration) {
	for end := w.now + d; w.now < end; w.now += conservative.Period() {
		for id := uint64(1); w.probers[id] != nil; id++ {
			if id != w.paused {
				for _, m := range w.probers[id].Tick(time.Unix(1, 0).Add(w.now)) {
					w.deliver(id, m)
				}
			}
		}
		for id := uint64(2); w.probers[id] != nil; id++ {
			if state := w.probers[1].State(id); state != w.last[id] {
				w.last[id], w.transcript = state, append(w.transcript, fmt.Sprintf("%s %d %s", w.now, id, state))
			}
		}
	}
}

func (w *world) expect(t *testing.T, want string) {
	t.Helper()
	if got := strings.Join(w.transcript, ", "); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	w.transcript = nil
}

func silent(ids ...uint64) func(from, to uint64) bool {
	return func(from, to uint64) bool { return slices.Contains(ids, from) || slices.Contains(ids, to) }
}

func TestASilentNodeDiesOnTimeAndComesBack(t *testing.T) {
	w := newWorld(6)
	w.lost = silent(3)
	w.run(6 * time.Second)
	helpers := map[uint64]bool{}
	for _, m := range w.sent {
		if m.Origin == 1 && m.Target == 3 && m.To != 3 {
			helpers[m.To] = true
		}
	}
	w.run(54 * time.Second) // the probes meanwhile don't put its death off
	w.expect(t, "5s 3 probe_failed, 8s 3 suspected, 18s 3 dead")
	if len(helpers) != 3 || w.probers[1].Fenced() || !w.probers[3].Fenced() {
		t.Errorf("helpers %v; fenced: %v and %v", helpers, w.probers[1].Fenced(), w.probers[3].Fenced())
	}
	w.lost = silent()
	w.run(20 * time.Second)
	w.expect(t, "1m0s 3 alive")
	if w.probers[3].Fenced() {
		t.Error("the fence stays")
	}
}

func TestHelpersBridgeABrokenPath(t *testing.T) {
	w := newWorld(3)
	w.lost = func(from, to uint64) bool { return from == 1 && to == 3 }
	w.run(5 * time.Minute)
	w.expect(t, "")
}

func TestAPausedNodeAccusesNobody(t *testing.T) {
	w := newWorld(3)
	w.lost = silent(2, 3) // so that its last probes are unanswered
	w.run(4 * time.Second)
	w.lost, w.paused = silent(), 1
	w.run(time.Hour)
	w.paused = 0
	w.run(time.Minute)
	w.expect(t, "")
}

func TestANodeThatWasCutOffTakesNobodyForDeadAsItReturns(t *testing.T) {
	w := newWorld(3)
	w.lost = silent(1)
	w.run(time.Minute)
	w.lost = func(from, to uint64) bool { return from+to == 4 } // it finds node 2 first
	for w.probers[1].Fenced() {
		w.run(conservative.Period())
	}
	if state := w.probers[1].State(3); state == wire.NodeDead {
		t.Errorf("node 3 is %s, to a node that may now say so", state)
	}
}

func TestFencingCountsVotersOnly(t *testing.T) {
	for _, c := range []struct {
		size   uint64
		silent []uint64
		fenced bool
	}{{2, []uint64{2}, true}, {3, []uint64{2}, false}, {4, []uint64{2, 3}, true}, {5, []uint64{2, 3}, false}, {5, []uint64{2, 3, 4}, true}} {
		w := newWorld(c.size)
		w.lost = silent(c.silent...)
		if w.run(time.Minute); w.probers[1].Fenced() != c.fenced {
			t.Errorf("%+v gave the opposite", c)
		}
	}
	w := newWorld(2)
	w.lost = silent(2)
	w.probers[1].Watch(2, wire.NodeAlive, false)
	if w.run(time.Minute); w.probers[1].Fenced() {
		t.Error("a joiner that died fenced the only voter")
	}
}

func TestAnOldAnswerRevivesNobody(t *testing.T) {
	w := newWorld(2)
	w.lost = silent(2)
	w.run(time.Minute)
	w.probers[1].Receive(2, Message{Origin: 1, Target: 2, Sent: time.Second, Ack: true})
	if state := w.probers[1].State(2); state != wire.NodeDead {
		t.Errorf("it is %s", state)
	}
}

func TestLightLossKillsNobody(t *testing.T) {
	w, random := newWorld(5), testkit.Random(t)
	w.lost = func(_, _ uint64) bool { return random.IntN(100) < 5 }
	w.run(3 * time.Hour)
	if text := strings.Join(w.transcript, ", "); strings.Contains(text, "dead") {
		t.Error(text)
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(Message{Origin: 2, Target: 3, Sent: 5}.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Decode(data)
		if again, _ := Decode(m.Encode()); err == nil && again != m {
			t.Errorf("%+v came back as %+v", m, again)
		}
		if reply, send := newWorld(3).probers[1].Receive(2, m); send && reply.Ack && !m.Ack && m.Target != 1 {
			t.Errorf("it answered %+v for another node", m)
		}
	})
}

// BenchmarkScale gives, for simulated clusters with the conservative profile, the messages
// that a node sends per interval, and the time from a node's death until one other finds it
// dead, which is when the control group tells the rest.
func BenchmarkScale(b *testing.B) {
	for _, size := range []uint64{10, 100, 1000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			const rounds = 10
			w, sent := newWorld(size), 0
			w.lost = func(uint64, uint64) bool { sent++; return false }
			w.run(time.Minute)
			b.ReportMetric(float64(sent)/float64(size)/float64(time.Minute/conservative.Interval), "messages/node/interval")
			var total time.Duration
			for round := range uint64(rounds) {
				w.paused = 1 + round
				for found := false; !found; total += conservative.Period() {
					w.run(conservative.Period())
					for _, p := range w.probers {
						found = found || p.State(w.paused) == wire.NodeDead
					}
				}
				w.paused = 0
				w.run(time.Minute)
			}
			b.ReportMetric(total.Seconds()/rounds, "detection-s")
		})
	}
}
