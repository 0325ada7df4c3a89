package sim

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// The simulated clock makes it exact how far a node is behind at the moment that it turns ready.
func TestARestartedNodeIsReadyOnlyOnceItsGroupsHaveCaughtUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		alive, switchOff := context.WithCancel(context.Background())
		w := newWorld(alive, t, 1, io.Discard)
		defer func() {
			switchOff()
			w.machinesOn.Wait()
			time.Sleep(time.Hour)
		}()
		s := &storm{world: w, dice: rand.New(rand.NewPCG(1, 1))}
		s.formCluster(3, 3, true)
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

func (m *machine) applied(group int) float64 {
	authorized := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Authorization", "Bearer token")
		m.run.Load().node.Handler().ServeHTTP(w, r)
	})
	applied := testkit.Metric(m.t, authorized, fmt.Sprintf(`meshhost_raft_applied_index{group="%d"}`, group))
	if applied == 0 {
		m.t.Errorf("machine %d has applied nothing of group %d", m.index, group)
	}
	return applied
}
