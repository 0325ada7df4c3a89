package host_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// flood calls that many containers of a new pool at once, and gives each call's error as it ends.
func (n node) flood(pool string, wasm []byte, calls int, timeout time.Duration) <-chan error {
	n.upload(pool, wasm)
	n.pool(pool, client.PoolSpec{Module: pool, Containers: calls, Limits: client.Limits{Timeout: client.Duration(timeout)}})
	ends := make(chan error, calls)
	for i := range calls {
		go func() {
			_, err := n.Call(n.t.Context(), client.Call{Pool: pool, Method: "m", To: fmt.Sprint("direct_id:", i)})
			ends <- err
		}()
	}
	return ends
}

func TestAPoolGetsHalfOfTheCallsThatAreLeft(t *testing.T) {
	n := startEcho(t, host.Config{MaxCalls: 64, DrainTimeout: host.Duration(time.Millisecond)})
	for i, share := range []int{32, 16} {
		pool := fmt.Sprint("sleep", i)
		ends := n.flood(pool, wasmtest.Sleep(time.Hour), 40, 10*time.Minute)
		for range 40 - share {
			refused(t, <-ends, client.Overloaded, "its share of the 64 calls")
		}
		// Sleepers take no core, so none waits for one.
		testkit.Eventually(t, "its share runs", func() bool { p, _ := n.Pool(t.Context(), pool); return p.Instances == share })
		n.expect("hi", "echo", "any", "", "hi")
	}
}

func TestAPoolGetsOnlyItsShareOfTheCores(t *testing.T) {
	n, calls, shed := startEcho(t, host.Config{}), 40*runtime.GOMAXPROCS(0), 0
	ends := n.flood("spin", wasmtest.SpinIn(abi.Call), calls, time.Second)
	for range calls {
		switch err := <-ends; {
		case client.CodeOf(err) == client.Overloaded && strings.Contains(err.Error(), "cores; the call did not run"):
			shed++
		case client.CodeOf(err) != client.PluginTimeout:
			t.Error(err)
		}
		n.expect("hi", "echo", "any", "", "hi")
	}
	if shed == 0 {
		t.Errorf("all %d spun", calls)
	}
}
