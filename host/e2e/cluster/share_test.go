//go:build unix

package cluster

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// callAll calls each container of a pool once.
func (c *cluster) callAll(pool string) {
	c.Helper()
	reply := must(c.client(1).Call(c.Context(), client.Call{Pool: pool, Method: "m", To: "broadcast"}))(c)
	if strings.Contains(string(reply.Body), `"error"`) {
		c.Fatalf("a broadcast to %s gave %.300s", pool, reply.Body)
	}
}

// deployStalling makes a pool whose containers have all run, and have a callback that waits for a Stall.
func (c *cluster) deployStalling(name string, cb abi.Callback, containers int) *testkit.Stall {
	stall := testkit.NewStall(c.T)
	c.node(1).deploy(name, wasmtest.FetchIn(cb, stall.URL), client.PoolSpec{
		Containers: containers, Allow: client.Allow{HTTP: []string{stall.Address}},
		Limits: client.Limits{Timeout: client.Duration(10 * time.Minute)},
	})
	c.callAll(name)
	return stall
}

// slowPlacer takes most of its second for each container, and so never loses its say by a time-out.
func slowPlacer() []byte {
	var m wasmtest.Module
	poll := m.WASI("poll_oneoff", "iiii")
	m.Callback(abi.ScheduleRecover, wasmtest.I32(24), wasmtest.I64(int64(500*time.Millisecond)), wasmtest.I64Store,
		wasmtest.Call(poll, 0, 64, 1, 128))
	return m.Plugin(1)
}

// The greedy pools' names sort first, which is the order in which pools are taken.
func TestSlowCallbacksHoldUpNoOtherPoolsRecovery(t *testing.T) {
	c := processes(t, 3, patient)
	c.node(1).deploy("a-placer", slowPlacer(), client.PoolSpec{Containers: 1500})
	greedy := c.deployStalling("a-recover", abi.Recover, 90)
	good := c.deployStalling("good", abi.Recover, 12)
	good.Release()
	lost := int64(strings.Count(c.node(1).owners("good"), "3"))
	c.node(3).crash()
	greedy.AwaitWaiting(t, 1)
	testkit.Eventually(t, "the good pool's recover callbacks run unasked", func() bool { return good.Total.Load() == lost })
	c.callAll("good")
	if !strings.Contains(c.node(1).owners("a-placer"), "3") {
		t.Error("the slow placer has finished, so it held nothing up")
	}
}

func TestOnePoolsExpandCallbacksHoldUpNoOthers(t *testing.T) {
	c := processes(t, 1, steady)
	greedy := c.deployStalling("greedy", abi.Expand, 40)
	good := c.deployStalling("good", abi.Expand, 8)
	good.Release()
	for joined := range int64(2) {
		c.add(nil).start()
		greedy.AwaitWaiting(t, 1)
		testkit.Eventually(t, "the good pool hears of the node", func() bool { return good.Total.Load() == 8*(1+joined) })
	}
}

func TestAnExpandCallbackThatAStopCutsOffRunsAgain(t *testing.T) {
	c := processes(t, 1, flags{"probe-profile": "conservative", "rebalance-delay": "1h", "drain-timeout": "200ms"})
	stall := c.deployStalling("greedy", abi.Expand, 1)
	c.add(nil).start()
	stall.AwaitWaiting(t, 1)
	c.node(1).stop()
	stall.Release()
	c.node(1).start()
	c.callAll("greedy")
	if runs := stall.Total.Load(); runs != 2 {
		t.Errorf("it has begun %d times", runs)
	}
}

// The leader makes the moves, and runs the callbacks itself if the container is its own.
func TestAMoveThatHangsDoesNotHoldUpTheLeadersStop(t *testing.T) {
	c := processes(t, 1, flags{"probe-profile": "conservative", "rebalance-delay": "100ms", "drain-timeout": "200ms"})
	stall := c.deployStalling("greedy", abi.Migrate, 4)
	c.add(nil).start()
	stall.AwaitWaiting(t, 1)
	leader := c.node(1).process
	testkit.Check(t, leader.Signal(syscall.SIGTERM))
	testkit.Eventually(t, "the callback has been cut off", func() bool { return stall.Waiting.Load() == 0 })
	testkit.Check(t, leader.Exit())
}

func TestOnePoolsWorkHoldsUpNoOtherPoolsHandover(t *testing.T) {
	c := processes(t, 3, flags{"probe-profile": "conservative", "drain-timeout": "6s"})
	var stalls []*testkit.Stall
	for i := range 4 {
		stalls = append(stalls, c.deployStalling(fmt.Sprint("greedy", i), abi.WorkRemaining, 3))
	}
	good := c.deployStalling("good", abi.Migrate, 12)
	good.Release()
	own := int64(strings.Count(c.node(1).owners("good"), "3"))
	c.node(3).stop()
	if good.Total.Load() != own || strings.Contains(c.node(1).owners("good"), "3") {
		t.Errorf("%d of %d containers migrated, to %s", good.Total.Load(), own, c.node(1).owners("good"))
	}
	for i, stall := range stalls {
		if stall.Total.Load() == 0 {
			t.Errorf("pool greedy%d was not asked for its work", i)
		}
		c.node(1).awaitRecovery(fmt.Sprint("greedy", i), 3)
	}
}

func TestOnePoolsStuckMovesLeaveRoomForOthers(t *testing.T) {
	c := processes(t, 3, flags{"probe-profile": "conservative", "drain-timeout": "10m"})
	greedy := c.deployStalling("a-greedy", abi.Migrate, 60)
	c.node(1).deploy("good", wasmtest.Echo(), client.PoolSpec{Containers: 12})
	testkit.Check(t, c.node(1).Drain(c.Context(), 3))
	c.node(1).awaitRecovery("good", 3)
	if stuck := greedy.Waiting.Load(); stuck != 8 {
		t.Errorf("one pool has %d moves under way", stuck)
	}
}

func TestOnePoolsWaitingCallsLeaveRoomInTheRetryQueue(t *testing.T) {
	c := processes(t, 3, flags{"probe-profile": "conservative", "probe-suspicion-timeout": "10m", "retry-timeout": "10m", "retry-queue": "16"})
	ends := make(chan error, 100)
	send := func(pool string, calls int) {
		to := fmt.Sprint("direct_id:", strings.Index(c.node(1).owners(pool), "3"))
		for range calls {
			go func() {
				_, err := c.node(1).Call(c.Context(), client.Call{Pool: pool, Method: "m", To: to})
				ends <- err
			}()
		}
	}
	awaitQueue := func(calls int) {
		testkit.Eventually(t, "the calls wait", func() bool {
			_, metrics := testkit.Ask(t, "GET http://"+c.node(1).flags["listen"]+"/metrics", "", "Authorization", "Bearer token")
			return strings.Contains(metrics, fmt.Sprintf("retry_queue_calls %d\n", calls))
		})
	}
	for _, pool := range []string{"greedy", "good"} {
		c.node(1).deploy(pool, wasmtest.Echo(), client.PoolSpec{Containers: 3})
	}
	c.node(3).crash()
	send("greedy", 20)
	for range 12 {
		if err := <-ends; err == nil || !strings.Contains(err.Error(), "pool greedy has its share") {
			t.Fatalf("a call past the share gave %v", err)
		}
	}
	send("good", 4)
	awaitQueue(12)
	c.node(3).start()
	for range 12 {
		testkit.Check(t, <-ends)
	}
}
