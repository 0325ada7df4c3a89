package sim

import (
	"encoding/binary"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// The network heals the moment that a call is refused, which is when an attempt that still waited somewhere would run.
func TestACallThatIsRefusedForLackOfAQuorumNeverRuns(t *testing.T) {
	onCalmCluster(t, 5, func(t *testing.T, s *storm) {
		s.putPool("tally")
		add := func(via *client.Client, container, amount int) (uint32, error) {
			reply, err := via.Call(s.alive, client.Call{Pool: "tally", Method: "m", To: fmt.Sprint("direct_id:", container), Body: make([]byte, amount)})
			if err != nil {
				return 0, err
			}
			return binary.LittleEndian.Uint32(reply.Body), nil
		}
		for round, refusals := 0, 0; refusals < 10; round++ {
			if round == 200 {
				t.Fatalf("only %d calls were refused", refusals)
			}
			container := round % containers
			before, err := add(s.patient(0), container, 0)
			testkit.Check(t, err)

			s.cutOff(s.intN(s.size), s.intN(s.size))
			time.Sleep(2 * time.Second)
			_, refusal := add(s.machines[s.intN(s.size)].direct, container, 1)
			s.heal()
			time.Sleep(8 * time.Second)
			if !nothingHappened(refusal) {
				continue
			}
			refusals++
			if after, err := add(s.patient(0), container, 0); err != nil || after != before {
				t.Errorf("the count went from %d to %d (%v), by a call that gave: %v", before, after, err, refusal)
			}
		}
	})
}

// cutOff parts two machines, which may be the same, from all others.
func (s *storm) cutOff(a, b int) {
	s.change(func(w *weather) {
		for from := range maxMachines {
			for to := range maxMachines {
				w.cut[from][to] = (from == a || from == b) != (to == a || to == b)
			}
		}
	})
}

// A sole voter claims a container without a commit. So each try after a failed write finds the container's
// timers and messages anew, and that must not keep a stopping node trying for ever.
func TestALoneNodeWhoseDiskFailsStopsThoughTimersAndMessagesAreDue(t *testing.T) {
	onCalmCluster(t, 1, func(t *testing.T, s *storm) {
		s.putPool("marker")
		for round := range 60 {
			failed := s.machines[0].run.Load()
			var callers sync.WaitGroup
			for caller := range 6 {
				// Each call sends a message, and sets a timer that is due at once or just after its commit.
				callers.Go(func() {
					for i := 0; ; i++ {
						name := fmt.Sprint(round, "/", caller, "/", i)
						due := time.Now().Add(time.Duration(i%2) * 20 * time.Millisecond)
						body := binary.LittleEndian.AppendUint64(nil, uint64(due.UnixNano()))
						body = append(body, abi.Marshal(&abi.Outgoing{Key: name, Body: []byte(name)})...)
						if _, err := failed.direct.Call(s.alive, client.Call{Pool: "marker", Method: "m", Key: name, Body: body}); err != nil {
							return
						}
					}
				})
			}
			time.Sleep(100 * time.Millisecond)
			failed.disk.failing.Store(true)
			callers.Wait()
			select {
			case <-failed.node.Done():
			case <-time.After(time.Minute):
				t.Fatal("the node has not stopped")
			}
			s.checkSettles()
		}
	})
}
