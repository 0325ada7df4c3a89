package sim

import (
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// growTo adds machines, one at a time, and gives the cluster a pool of counters.
func (s *storm) growTo(size int) {
	for s.size < size {
		s.addMachine()
		s.checkSettles()
	}
	_, err := s.machines[0].direct.PutModule(s.alive, "tally", modules["tally"])
	testkit.Check(s.t, err)
	_, err = s.machines[0].direct.PutPool(s.alive, "tally", client.PoolSpec{Module: "tally", Containers: containers})
	testkit.Check(s.t, err)
}

// The network heals the moment that a call is refused, which is when an attempt that still waited somewhere would run.
func TestACallThatIsRefusedForLackOfAQuorumNeverRuns(t *testing.T) {
	onCalmCluster(t, func(t *testing.T, s *storm) {
		s.growTo(5)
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
