package sim

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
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
				_, err = operator.PutModule(s.alive, "tally", wasmtest.Exit(1))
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

// addTo adds to a container of the pool "tally", and gives its count.
func (w *world) addTo(via *client.Client, container, amount int) (uint32, error) {
	reply, err := via.Call(w.alive, client.Call{Pool: "tally", Method: "m", To: fmt.Sprint("direct_id:", container), Body: make([]byte, amount)})
	if err != nil {
		return 0, err
	}
	return binary.LittleEndian.Uint32(reply.Body), nil
}
