package sim

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	wasm "github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A failure stores no reply, so only the order of attempts can stop one that the network has held up.
func TestAnAttemptThatArrivesAfterItsRepeatHasFailedDoesNotRun(t *testing.T) {
	for _, ownerRestarts := range []bool{false, true} {
		t.Run(fmt.Sprint("the owner restarts: ", ownerRestarts), func(t *testing.T) {
			onCalmCluster(t, 3, func(t *testing.T, s *storm) {
				s.putPool("tally")
				owner, entry, operator := s.machines[0], s.machines[1], s.patient(2)
				ownerNode, entryNode := owner.run.Load().nodeID(), entry.run.Load().nodeID()
				_, err := operator.Migrate(s.alive, "tally", 0, ownerNode)
				testkit.Check(t, err)
				_, err = operator.PutModule(s.alive, "tally", wasm.Exit(1))
				testkit.Check(t, err)

				// The first attempt is held up, and its path breaks. The repeat goes through the third node.
				held := owner.holdNextCall(func() {
					s.change(func(w *weather) { w.cut[entry.index][owner.index], w.cut[owner.index][entry.index] = true, true })
				})
				if _, err := s.addTo(entry.direct, 0, 1); err == nil || client.CodeOf(err) == client.OutcomeUnknown || nothingHappened(err) {
					t.Fatalf("the call gave %v; want the plugin's failure", err)
				}
				s.heal()
				_, err = operator.PutModule(s.alive, "tally", modules["tally"])
				testkit.Check(t, err)
				if ownerRestarts {
					for _, m := range s.machines[:3] { // all of them, so that the container mostly stays in its epoch
						m.run.Load().kill()
					}
				}

				// The held frame arrives in front of the next one from the entry node.
				var once sync.Once
				release := func(from uint64, frame []byte) (frames [][]byte) {
					if from == entryNode {
						once.Do(func() { frames = append(frames, <-held) })
					}
					return append(frames, frame)
				}
				owner.tamper.Store(&release)
				time.Sleep(15 * time.Second) // for the broken link to be dialled again
				s.checkSettles()
				// Now and then the others come back first, and take the container over.
				_, err = operator.Migrate(s.alive, "tally", 0, ownerNode)
				testkit.Check(t, err)
				for range 2 {
					if count, err := s.addTo(entry.direct, 0, 0); err != nil || count != 0 {
						t.Errorf("after a call that failed the count is %d, with %v", count, err)
					}
				}
				if len(held) > 0 {
					t.Error("the attempt was never delivered")
				}
			})
		})
	}
}

func TestAnAttemptThatWaitsWhileItsContainerLeavesAndReturnsDoesNotRun(t *testing.T) {
	onCalmCluster(t, 3, func(t *testing.T, s *storm) {
		owner, entry, operator := s.machines[0], s.machines[1], s.patient(2)
		home := owner.run.Load().nodeID()
		_, err := operator.PutModule(s.alive, "tally", homeboundTally(home, 15*time.Second))
		testkit.Check(t, err)
		_, err = operator.PutPool(s.alive, "tally", client.PoolSpec{Module: "tally", Limits: wire.Limits{Timeout: wire.Duration(20 * time.Second)}})
		testkit.Check(t, err)
		_, err = operator.Migrate(s.alive, "tally", 0, home)
		testkit.Check(t, err)

		// The first attempt waits behind a slow call. Its repeat traps on the node that recovers the container.
		go func() { _, _ = s.addTo(owner.direct, 0, 2) }()
		time.Sleep(100 * time.Millisecond)
		time.AfterFunc(200*time.Millisecond, func() {
			s.change(func(w *weather) {
				for other := 1; other < s.size; other++ {
					w.cut[owner.index][other], w.cut[other][owner.index] = true, true
				}
			})
		})
		if _, err := s.addTo(entry.direct, 0, 1); client.CodeOf(err) != client.PluginTrap {
			t.Fatalf("the call gave %v; want a trap", err)
		}
		s.heal()
		s.checkSettles()
		_, err = operator.Migrate(s.alive, "tally", 0, home)
		testkit.Check(t, err)

		time.Sleep(30 * time.Second)
		if count, err := s.addTo(entry.direct, 0, 0); err != nil || count != 0 {
			t.Errorf("after a call that trapped the count is %d, with %v", count, err)
		}
	})
}

// homeboundTally gives its count, as Tally does. A body of one byte adds 1 on the home node and traps on any other,
// and a body of two bytes only sleeps.
func homeboundTally(home uint64, sleep time.Duration) []byte {
	const count, node, subscription, event, eventCount = 0, 200, 1024, 2048, 3072 // addresses in its memory
	var m wasm.Module
	get, put, write, context := m.Host("state_get"), m.Host("state_put"), m.Host("output_write"), m.Host("context_get")
	poll := m.WASI("poll_oneoff", "iiii")
	bodyHas := func(size int32) []byte {
		return slices.Concat(wasm.LocalGet(0), wasm.I32(size), wasm.I32Ne, wasm.I32Eqz)
	}
	doSleep := slices.Concat(wasm.I32(subscription+24), wasm.I64(int64(sleep)), wasm.I64Store,
		wasm.Call(poll, subscription, event, 1, eventCount), wasm.Drop)
	load := slices.Concat(wasm.I32(count), wasm.I32(0), wasm.I32Store, wasm.Call(get, 0, 0, count, 4), wasm.Drop)
	trapIfAway := slices.Concat(wasm.Call(context, int32(abi.FieldNode), node, 8), wasm.Drop,
		wasm.I32(node), wasm.I32Load, wasm.I32(int32(home)), wasm.I32Ne, wasm.If(wasm.Unreachable))
	addOne := slices.Concat(wasm.I32(count), wasm.I32(count), wasm.I32Load, wasm.I32(1), wasm.I32Add, wasm.I32Store,
		wasm.Call(put, 0, 0, count, 4), wasm.Drop)
	m.Callback(abi.Call, bodyHas(2), wasm.If(doSleep), load, bodyHas(1), wasm.If(trapIfAway, addOne), wasm.Call(write, count, 4))
	return m.Plugin(1)
}

// holdNextCall keeps back the next call of the pool "tally" that arrives at a machine, and then runs andThen.
func (m *machine) holdNextCall(andThen func()) <-chan []byte {
	held := make(chan []byte, 1)
	hold := func(_ uint64, frame []byte) [][]byte {
		if !bytes.Contains(frame, []byte("tally")) {
			return [][]byte{frame}
		}
		m.tamper.Store(nil)
		held <- frame
		andThen()
		return nil
	}
	m.tamper.Store(&hold)
	return held
}
