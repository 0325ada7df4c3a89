package sim

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// onCalmCluster runs a test on that many machines, which meet no faults but its own.
func onCalmCluster(t *testing.T, size int, test func(*testing.T, *storm)) {
	onCalmClusterOf(t, size, min(size, 3), test)
}

func onCalmClusterOf(t *testing.T, size, replicas int, test func(*testing.T, *storm)) {
	defer watchForHang(t).Stop()
	synctest.Test(t, func(t *testing.T) {
		alive, switchOff := context.WithCancel(context.Background())
		w := newWorld(alive, t, 1, io.Discard)
		defer func() {
			switchOff()
			w.machinesOn.Wait()
			time.Sleep(time.Hour)
		}()
		s := &storm{world: w, dice: rand.New(rand.NewPCG(1, 1)), lastHost: maxMachines}
		s.formCluster(size, replicas, size > 1)
		test(t, s)
	})
}

func TestMovedNodesLearnEachOthersAddressesWithoutAQuorum(t *testing.T) {
	onCalmCluster(t, 3, func(t *testing.T, s *storm) {
		for s.addMachine() {
			s.checkSettles()
		}
		layout, err := s.machines[0].direct.Layout(s.alive)
		testkit.Check(t, err)
		follower := slices.IndexFunc(s.machines, func(m *machine) bool { return !slices.Contains(layout.Groups[0].Voters, m.run.Load().nodeID()) })

		// Three come back, of which only two vote. Only the first is in the list that they are all given.
		back := []*machine{s.machines[0], s.machines[4], s.machines[5]}
		if follower < 3 {
			back[0] = s.machines[follower]
		} else if follower == 3 {
			back[1] = s.machines[follower]
		}
		hosts := map[*machine]int32{}
		for _, m := range s.machines {
			m.retired.Store(!slices.Contains(back, m))
			hosts[m] = s.newHost()
		}
		s.readdress(hosts)
		s.await("the two that are not in the list have a direct link", func() error {
			seen, err := back[1].direct.Cluster(s.alive)
			if err == nil && seen.Nodes[back[2].run.Load().nodeID()-1].Protocol == 0 {
				return fmt.Errorf("they have never spoken: %+v", seen)
			}
			return err
		})
	})
}

func TestAJoinerWhoseWholeListHasMovedJoinsWithANewList(t *testing.T) {
	onCalmCluster(t, 3, func(t *testing.T, s *storm) {
		s.addMachine()
		synctest.Wait() // the joiner has read its list, and no time has passed
		s.readdress(map[*machine]int32{s.machines[0]: s.newHost(), s.machines[1]: s.newHost(), s.machines[2]: s.newHost()})
		time.Sleep(time.Minute)
		if node := s.machines[3].run.Load().nodeID(); node != 0 {
			t.Fatalf("it joined as node %d before the others moved, so this tests nothing", node)
		}
		s.checkSettles()
	})
}

// The simulated clock makes it exact how far a node is behind at the moment that it turns ready.
func TestARestartedNodeIsReadyOnlyOnceItsGroupsHaveCaughtUp(t *testing.T) {
	onCalmCluster(t, 3, func(t *testing.T, s *storm) {
		w, alive := s.world, s.alive
		first, late := w.machines[0], w.machines[2]
		_, err := first.direct.PutModule(alive, "tally", modules["tally"])
		testkit.Check(t, err)
		_, err = first.direct.PutPool(alive, "tally", client.PoolSpec{Module: "tally"})
		testkit.Check(t, err)

		// Large stored replies make a snapshot of many frames, each of which is a slow write.
		w.change(func(w *weather) { w.paused[late.index] = true })
		via := w.connect(time.Minute, first)
		for i := range 6000 {
			call := client.Call{Pool: "tally", Method: "m", To: "direct_id:0", Body: []byte{0}, IdempotencyKey: fmt.Sprintf("%0250d", i)}
			_, err := via.Call(alive, call)
			testkit.Check(t, err)
		}
		late.run.Load().kill()
		w.change(func(w *weather) { *w = weather{slowness: 300 * time.Millisecond} })

		var committed []float64
		for group := range 1 + firstDataGroups {
			committed = append(committed, first.applied(group))
		}
		for time.Sleep(time.Millisecond); !late.ready(); {
			time.Sleep(time.Millisecond)
		}
		time.Sleep(500 * time.Millisecond) // the metric is of the last tick
		for group, want := range committed {
			if got := late.applied(group); got < want {
				t.Errorf("the node is ready at entry %v of %v in group %d", got, want, group)
			}
		}
	})
}

func (m *machine) ready() bool {
	r, reply := m.run.Load(), httptest.NewRecorder()
	r.node.Handler().ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/readyz", nil))
	return r.ctx.Err() == nil && reply.Code == http.StatusOK
}

func (m *machine) metric(series string) float64 {
	authorized := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Authorization", "Bearer token")
		m.run.Load().node.Handler().ServeHTTP(w, r)
	})
	return testkit.Metric(m.t, authorized, series)
}

func (m *machine) applied(group int) float64 {
	applied := m.metric(fmt.Sprintf(`meshhost_raft_applied_index{group="%d"}`, group))
	if applied == 0 {
		m.t.Errorf("machine %d has applied nothing of group %d", m.index, group)
	}
	return applied
}
