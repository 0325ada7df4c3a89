package host_test

import (
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestSwapUnderLoad(t *testing.T) {
	skipIfShort(t)
	n, probe := start(t, host.Config{Data: t.TempDir()}), testkit.Probe(t)
	n.upload("probe", probe)
	n.pool("p", client.PoolSpec{Module: "probe", Containers: 4, Config: client.PluginConfig{"a": "kept"}})
	n.pool("pinned", client.PoolSpec{Module: "probe@1"})

	var stop atomic.Bool
	var group sync.WaitGroup
	defer group.Wait()
	defer stop.Store(true)
	for worker := range 8 {
		key := strconv.Itoa(worker)
		n.expect("1", "p", "add", key, "")
		group.Go(func() {
			for want := 2; !stop.Load(); want++ {
				if got, err := n.try("p", "add", key, ""); got != strconv.Itoa(want) {
					t.Errorf("add number %d gave %q, %v", want, got, err)
					return
				}
				time.Sleep(time.Millisecond) // leaves the compiler some of a small machine
			}
		})
	}
	runs := func(pool, want string) {
		t.Helper()
		if got, err := n.try(pool, "context", "0", "a"); !strings.Contains(got, want) || pool == "p" && !strings.HasSuffix(got, " kept") {
			t.Fatalf("pool %s says %q, %v; want %s", pool, got, err, want)
		}
	}
	if first, again := n.upload("probe", testkit.Variant(probe, "2")), n.upload("probe", testkit.Variant(probe, "2")); first != 2 || again != 2 {
		t.Fatalf("the same upload made versions %d and %d", first, again)
	}
	runs("p", " v2 ")
	runs("pinned", " v1 ")
	_, err := n.Rollback(t.Context(), "probe")
	testkit.Check(t, err)
	runs("p", " v1 ")
	_, err = n.Rollback(t.Context(), "probe")
	refused(t, err, client.Conflict, "no earlier version")
	n.expect("init;upgrade 1>2;upgrade 2>1;", "p", "read", "0", "events")

	// One container's state fails the upgrade, so none of them takes it.
	n.expect("", "p", "put", "5", "poison=1")
	_, err = n.PutPool(t.Context(), "p", client.PoolSpec{Module: "probe@2"})
	refused(t, err, client.BadModule, "poisoned state")
	_, err = n.PutModule(t.Context(), "probe", testkit.Variant(probe, "2"))
	refused(t, err, client.BadModule, "poisoned state")
	runs("p", " v1 ")
	n.expect("init;upgrade 1>2;upgrade 2>1;", "p", "read", "0", "events")
	if module, _ := n.Module(t.Context(), "probe"); module.Version != 1 || len(module.Versions) != 2 {
		t.Fatalf("a refused upload left %+v", module)
	}

	// An upgrade that passes its rehearsal and then fails holds back that container.
	n.expect("", "p", "put", "0", "late poison=1")
	n.expect("", "p", "put", "5", "poison")
	n.expect("", "p", "fill_metrics", "", "")
	n.upload("probe", testkit.Variant(probe, "2"))
	runs("p", " v1 ")
	if pool, _ := n.Pool(t.Context(), "p"); pool.Version != 3 || len(pool.Warnings) != 1 || !strings.Contains(pool.Warnings[0], "stays on probe@1") {
		t.Fatalf("the pool is at version %d with warnings %q", pool.Version, pool.Warnings)
	}
}

func TestRestartAndEviction(t *testing.T) {
	skipIfShort(t)
	config := host.Config{Data: t.TempDir()}
	n := start(t, config)
	n.upload("probe", testkit.Probe(t))
	n.pool("p", client.PoolSpec{Module: "probe"})
	once := client.Call{Pool: "p", Method: "add", Key: "k", IdempotencyKey: "once"}
	_, err := n.Call(t.Context(), once)
	testkit.Check(t, err)
	n.expect("1", "p", "memory", "k", "")
	n.expect("2", "p", "memory", "k", "")
	token := n.host.Token()
	testkit.Check(t, n.host.Close())

	config.IdleTimeout = host.Duration(20 * time.Millisecond)
	n = start(t, config)
	if reply, err := n.Call(t.Context(), once); !reply.Replayed || string(reply.Body) != "1" || n.host.Token() != token {
		t.Fatalf("after a restart the repeat gave %+v, %v", reply, err)
	}
	for range 2 {
		n.expect("1", "p", "memory", "k", "")
		testkit.Eventually(t, "the instance is evicted", func() bool {
			status, _ := n.Status(t.Context())
			return status.Generation == 2 && status.Instances == 0
		})
	}
	n.expect("init;restart;", "p", "read", "k", "events")
	n.expect("2", "p", "add", "k", "")
}
