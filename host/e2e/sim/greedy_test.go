package sim

import (
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func (p post) load(name string, wasm []byte, spec client.PoolSpec) {
	_, err := p.via.PutModule(p.alive, name, wasm)
	testkit.Check(p.t, err)
	spec.Module = name
	_, err = p.via.PutPool(p.alive, name, spec)
	testkit.Check(p.t, err)
}

// One pool writes 2 MiB in each of many containers, on a slow disk. Another's write waits for only a few of those.
func TestAPoolsWritesLeaveRoomForAnothers(t *testing.T) {
	withPost(t, 1, func(t *testing.T, s *storm, p post) {
		var m wasmtest.Module
		put := m.Host("state_put")
		fill := func(keySize int32) []byte {
			return append(wasmtest.Call(put, 0, keySize, 0, abi.MaxValueSize), wasmtest.Drop...)
		}
		m.Callback(abi.Call, wasmtest.LocalGet(0), wasmtest.If(fill(1), fill(2)), wasmtest.OK)
		const writers = 64
		p.load("writer", m.Plugin(17), client.PoolSpec{Containers: writers})
		s.putPool("tally")
		_, err := s.addTo(p.via, 0, 1)
		testkit.Check(t, err)
		_, err = p.via.Call(p.alive, client.Call{Pool: "writer", Method: "m", To: "broadcast"}) // which claims its containers
		testkit.Check(t, err)

		s.change(func(w *weather) { w.stuck[0] = true })
		var written atomic.Int32
		var flood sync.WaitGroup
		for i := range writers {
			flood.Go(func() {
				_, err := p.via.Call(p.alive, client.Call{Pool: "writer", Method: "m", To: fmt.Sprint("direct_id:", i), Body: []byte("x")})
				if err != nil {
					t.Error(err)
				}
				written.Add(1)
			})
		}
		time.Sleep(time.Second)
		if held := s.machines[0].metric(`meshhost_uncommitted_bytes{pool="writer"}`); held == 0 || held > 17<<20 {
			t.Errorf("the pool has %.0f bytes uncommitted", held)
		}
		time.AfterFunc(time.Second, func() { s.change(func(w *weather) { w.stuck[0], w.slowness = false, 100*time.Millisecond }) })
		_, err = s.addTo(p.via, 0, 1)
		if before := written.Load(); err != nil || before > writers/2 {
			t.Errorf("the other pool's write came after %d of %d, and gave %v", before, writers, err)
		}
		flood.Wait()
	})
}

// More lanes than the node has workers wait for a receiver that hangs. Other lanes of the same sender go on.
func TestLanesToAReceiverThatHangsLeaveWorkersForOthers(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		var m wasmtest.Module
		poll := m.WASI("poll_oneoff", "iiii")
		m.Callback(abi.Message, wasmtest.I32(24), wasmtest.I64(int64(time.Hour)), wasmtest.I64Store, wasmtest.Call(poll, 0, 64, 1, 128))
		p.load("hangs", m.Plugin(1), client.PoolSpec{Containers: 2048, Limits: client.Limits{Timeout: client.Duration(10 * time.Minute), Memory: 64 << 10}})
		p.pool("from", client.PoolSpec{})
		p.pool("well", client.PoolSpec{})
		for i := range 800 {
			p.do("from", sending("hangs", strconv.Itoa(i), "x"))
		}
		all := labels(0, 20, wasmtest.TakesAtOnce)
		for _, label := range all {
			p.do("from", sending("well", "", label))
		}
		p.expectTaken("well", all...)
		if waiting, running := p.describe("from").Backlog.Messages, p.describe("hangs").Instances; waiting != 800 || running != 256 {
			t.Errorf("%d messages wait, for %d callbacks", waiting, running)
		}
		testkit.Check(t, p.via.DeletePool(p.alive, "hangs"))
	})
}

func (p post) countTaken(pool string) int {
	taken, err := p.taken(pool)
	testkit.Check(p.t, err)
	return len(taken)
}

// A pool with many receivers gets no more workers than one with a single receiver.
func TestLanesOfOnePoolToManyReceiversLeaveWorkersForOthers(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		const senders, receivers = 128, 12
		p.pool("greedy", client.PoolSpec{Containers: senders})
		p.pool("good", client.PoolSpec{})
		for i := range receivers {
			slow := fmt.Sprint("slow", i)
			p.pool(slow, client.PoolSpec{})
			_, err := p.via.Call(p.alive, client.Call{Pool: "greedy", Method: "m", To: "broadcast", Body: sending(slow, "", label(i, wasmtest.TakesSlowly))})
			testkit.Check(t, err)
		}
		before := p.describe("greedy").Backlog.Messages
		for i, label := range labels(0, 20, wasmtest.TakesAtOnce) {
			p.do("good", sending("good", "", label))
			for p.countTaken("good") <= i {
				time.Sleep(time.Millisecond)
			}
		}
		if meanwhile := before - p.describe("greedy").Backlog.Messages; meanwhile > 2*receivers {
			t.Errorf("%d of the greedy pool's messages went during 20 of the other's", meanwhile)
		}
	})
}

func TestManySubscriptionsLeaveTheirContainerToCalls(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		p.pool("from", client.PoolSpec{})
		p.pool("to", client.PoolSpec{Subscribe: client.Channels{"room*"}})
		for i, label := range labels(0, 100, wasmtest.TakesSlowly) {
			p.do("from", publishing("topic", fmt.Sprint("room", i), label))
		}
		time.Sleep(time.Second)
		p.do("to", setting(time.Now().Add(time.Hour), label(0, wasmtest.TakesAtOnce)))
		if before := p.countTaken("to"); before > 20 {
			t.Errorf("%d messages came before the call", before)
		}
	})
}

func TestSeveralPoolsLanesToAReceiverThatHangsLeaveWorkersForTheirOthers(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		var m wasmtest.Module
		poll := m.WASI("poll_oneoff", "iiii")
		m.Callback(abi.Message, wasmtest.I32(24), wasmtest.I64(int64(time.Hour)), wasmtest.I64Store, wasmtest.Call(poll, 0, 64, 1, 128))
		p.load("hangs", m.Plugin(1), client.PoolSpec{Containers: 16, Limits: client.Limits{Memory: 64 << 10}})
		p.pool("well", client.PoolSpec{})
		senders := []string{"from0", "from1", "from2", "from3"}
		for _, name := range senders {
			p.pool(name, client.PoolSpec{Containers: 32})
		}
		for i := range 48 {
			for _, name := range senders {
				_, err := p.via.Call(p.alive, client.Call{Pool: name, Method: "m", To: "broadcast", Body: sending("hangs", strconv.Itoa(i), "x")})
				testkit.Check(t, err)
			}
		}
		for _, label := range labels(0, 4, wasmtest.TakesAtOnce) {
			p.do("from0", sending("well", "", label))
			p.expectTakenWithin("well", label, time.Second)
		}
		testkit.Check(t, p.via.DeletePool(p.alive, "hangs"))
	})
}
