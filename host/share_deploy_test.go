package host_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func stallingSpec(stall *testkit.Stall) client.PoolSpec {
	return client.PoolSpec{
		Module: "greedy", Containers: 1, Allow: client.Allow{HTTP: []string{stall.Address}},
		Limits: client.Limits{Timeout: client.Duration(10 * time.Minute)},
	}
}

// changeOthers makes every kind of change to other modules and pools, and has a rollout fail.
func (n node) changeOthers(rounds int) {
	ctx, cancel := context.WithTimeout(n.t.Context(), time.Minute)
	defer cancel()
	for i := range rounds {
		_, err := n.PutModule(ctx, "good", testkit.Variant(wasmtest.Echo(), fmt.Sprint(i)))
		testkit.Check(n.t, err)
		n.pool("good", client.PoolSpec{Module: "good", Containers: 1})
		n.expect("hi", "good", "m", "", "hi")
		testkit.Check(n.t, n.DeletePool(ctx, "good"))
	}
	n.pool("good", client.PoolSpec{Module: "good", Containers: 1})
	_, err := n.StageModule(ctx, "good", wasmtest.WildPointer(), client.Stage{Percent: 100, Observe: client.Duration(time.Hour)})
	testkit.Check(n.t, err)
	testkit.Eventually(n.t, "the staged version is rolled back", func() bool {
		got, _ := n.try("good", "m", "", "hi")
		return got == "hi"
	})
}

func TestOnePoolsRehearsalHoldsUpNoOtherChange(t *testing.T) {
	n, stall := start(t, host.Config{}), testkit.NewStall(t)
	n.upload("greedy", wasmtest.FetchIn(abi.Init, stall.URL))
	made := make(chan error, 1)
	go func() {
		_, err := n.PutPool(t.Context(), "greedy", stallingSpec(stall))
		made <- err
	}()
	stall.AwaitWaiting(t, 1)
	n.changeOthers(8)
	stall.Release()
	testkit.Check(t, <-made)
	if rehearsals := stall.Total.Load(); rehearsals != 1 {
		t.Errorf("the other changes had the pool rehearsed %d times", rehearsals)
	}
}

// A promotion runs the upgrade callback twice: in the rehearsal, and then for good.
func TestOnePoolsPromotionHoldsUpNoOtherChange(t *testing.T) {
	for name, free := range map[string]int64{"rehearsal": 0, "upgrade": 1} {
		t.Run(name, func(t *testing.T) {
			n, stall := start(t, host.Config{}), testkit.NewStall(t)
			spec := stallingSpec(stall)
			spec.Containers = 2
			n.upload("greedy", wasmtest.Echo())
			n.pool("greedy", spec)
			call := func(container string) {
				_, err := n.Call(t.Context(), client.Call{Pool: "greedy", Method: "m", To: "direct_id:" + container})
				testkit.Check(t, err)
			}
			call("1")
			stall.Free.Store(1 + free) // staging rehearses too
			stage := client.Stage{Percent: 50, Observe: client.Duration(time.Millisecond)}
			_, err := n.StageModule(t.Context(), "greedy", wasmtest.FetchIn(abi.Upgrade, stall.URL), stage)
			testkit.Check(t, err)
			call("0") // which is the staged container, and is new
			stall.AwaitWaiting(t, 1)
			n.changeOthers(2)
			stall.Release()
			testkit.Eventually(t, "the version is promoted", func() bool {
				m, _ := n.Module(t.Context(), "greedy")
				return m.Version == 2
			})
		})
	}
}

func TestASecondUploadWaitsForTheUpgradesOfTheFirst(t *testing.T) {
	const count = 8
	n, stall := start(t, host.Config{}), testkit.NewStall(t)
	n.upload("greedy", wasmtest.Echo())
	spec := stallingSpec(stall)
	spec.Containers = count
	n.pool("greedy", spec)
	_, err := n.Call(t.Context(), client.Call{Pool: "greedy", Method: "m", To: "broadcast"})
	testkit.Check(t, err)
	stall.Free.Store(count) // the rehearsals
	done := make(chan error, 2)
	upload := func(wasm []byte) {
		_, err := n.PutModule(t.Context(), "greedy", wasm)
		done <- err
	}
	go upload(wasmtest.FetchIn(abi.Upgrade, stall.URL))
	stall.AwaitWaiting(t, 1)
	go upload(testkit.Variant(wasmtest.Echo(), "third"))
	n.changeOthers(5) // which gives the second upload its chance to overtake
	stall.Release()
	testkit.Check(t, errors.Join(<-done, <-done))
	if upgraded := stall.Total.Load() - count; upgraded != count {
		t.Errorf("the second version's upgrade ran on %d of %d containers", upgraded, count)
	}
}
