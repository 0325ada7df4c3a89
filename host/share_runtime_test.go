package host_test

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

const page = 64 << 10

func TestRunningInstancesOfOnePoolLeaveMemoryForOthers(t *testing.T) {
	n := startEcho(t, host.Config{InstanceMemory: 64 * page, DrainTimeout: host.Duration(time.Millisecond)})
	ends := n.flood("sleep", wasmtest.Sleep(time.Hour), 100, 10*time.Minute)
	testkit.Eventually(t, "it has its half", func() bool { return n.describe("sleep").Instances >= 32 })
	n.upload("tally", wasmtest.Tally())
	n.pool("other", client.PoolSpec{Module: "tally"})
	for i := range 50 {
		_, err := n.try("other", "m", fmt.Sprint(i), "x")
		testkit.Check(t, err)
	}
	if running := n.describe("sleep").Instances; running != 32 || len(ends) > 0 {
		t.Errorf("%d sleep, and %d have ended", running, len(ends))
	}
}

func TestManyContainersOfOnePoolEvictOnlyEachOther(t *testing.T) {
	n := start(t, host.Config{InstanceMemory: 64 * page})
	n.upload("tally", wasmtest.Tally())
	n.pool("few", client.PoolSpec{Module: "tally"})
	n.pool("many", client.PoolSpec{Module: "tally", Containers: 512})
	n.expect("\x01\x00\x00\x00", "few", "m", "", "x")
	for i := range 512 {
		_, err := n.Call(t.Context(), client.Call{Pool: "many", Method: "m", To: fmt.Sprint("direct_id:", i)})
		testkit.Check(t, err)
	}
	if few, many := n.describe("few").Instances, n.describe("many").Instances; few != 1 || many > 64 {
		t.Errorf("the pools have %d and %d instances", few, many)
	}
}

// A pool has hundreds of short calls under way. Another's call does not wait for them all to have had their turn.
func TestShortCallsOfOnePoolLeaveTheCoresToOthers(t *testing.T) {
	const underWay = 512
	n := startEcho(t, host.Config{})
	n.upload("busy", wasmtest.Busy(400_000))
	n.pool("busy", client.PoolSpec{Module: "busy", Containers: underWay, Limits: client.Limits{Timeout: client.Duration(time.Minute)}})
	ctx, stop := context.WithCancel(t.Context())
	var served atomic.Int64
	var flood sync.WaitGroup
	defer flood.Wait()
	defer stop()
	for i := range underWay {
		flood.Go(func() {
			for ctx.Err() == nil {
				_, _ = n.Call(ctx, client.Call{Pool: "busy", Method: "m", To: fmt.Sprint("direct_id:", i)})
				served.Add(1)
			}
		})
	}
	testkit.Eventually(t, "the flood is under way", func() bool { return served.Load() > 2*underWay })
	var meanwhile []int64
	for range 21 {
		before := served.Load()
		n.expect("hi", "echo", "any", "", "hi")
		meanwhile = append(meanwhile, served.Load()-before)
	}
	slices.Sort(meanwhile)
	if meanwhile[len(meanwhile)/3] > underWay/2 { // a busy machine may stall any one call
		t.Errorf("during the other pool's calls, these many of the flood were served: %v", meanwhile)
	}
}

// Instances are admitted while they are small, and then grow far past the node's limit.
func TestInstancesThatGrowStopNeitherOtherPoolsNorTheOperator(t *testing.T) {
	n := start(t, host.Config{InstanceMemory: 256 * page, DrainTimeout: host.Duration(time.Millisecond)})
	var m wasmtest.Module
	poll := m.WASI("poll_oneoff", "iiii")
	sleep := func(d time.Duration) []byte {
		return slices.Concat(wasmtest.I32(24), wasmtest.I64(int64(d)), wasmtest.I64Store, wasmtest.Call(poll, 0, 64, 1, 128), wasmtest.Drop)
	}
	m.Callback(abi.Call, sleep(500*time.Millisecond), wasmtest.I32(900), wasmtest.MemoryGrow, wasmtest.Drop, sleep(time.Hour), wasmtest.OK)
	authorized := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Authorization", "Bearer "+n.host.Token())
		n.host.Handler().ServeHTTP(w, r)
	})
	ends := n.flood("grow", m.Plugin(1), 8, 10*time.Minute)
	testkit.Eventually(t, "they have grown", func() bool {
		return testkit.Metric(t, authorized, "meshhost_instance_memory_bytes") > 900*page
	})
	n.upload("tally", wasmtest.Tally())
	n.pool("other", client.PoolSpec{Module: "tally"})
	for i := range 50 {
		_, err := n.try("other", "m", fmt.Sprint(i), "x")
		testkit.Check(t, err)
	}
	n.pool("grow", client.PoolSpec{Module: "grow", Limits: client.Limits{Timeout: client.Duration(time.Second)}})
	if len(ends) > 0 {
		t.Errorf("one of them has ended, with %v", <-ends)
	}
}
