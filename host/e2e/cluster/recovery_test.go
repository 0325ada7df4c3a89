//go:build unix

package cluster

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestPlacementCallbacksAndTheirFallback(t *testing.T) {
	c := processes(t, 3, patient)
	first := c.node(1)
	must(first.PutModule(c.Context(), "placement", testkit.Plugin(t, "examples/placement")))(c)
	must(first.PutModule(c.Context(), "probe", testkit.Probe(t)))(c)
	// Each pool has two containers on each node; the value is how many node 3 ends with.
	wanted := map[string]int{"any": 3, "last": 4, "dead": 3, "state": 3, "hang": 3, "labelled": 2}
	for name := range wanted {
		spec := client.PoolSpec{Module: "probe", Containers: 6, Config: client.PluginConfig{"choice": name}}
		if name == "labelled" {
			spec.PlacementModule, spec.Config = "placement", client.PluginConfig{"choice": "last", "prefer": "zone=b"}
		}
		must(first.PutPool(c.Context(), name, spec))(c)
	}
	c.refused(first.DeleteModule(c.Context(), "placement"), client.Conflict, "labelled")
	lost := strings.Index(first.owners("last"), "1")
	c.expect("1", "last", lost, "add", "")

	first.crash() // which took the uploads
	for name, want := range wanted {
		c.node(2).awaitRecovery(name, 1)
		if owners := c.node(2).owners(name); strings.Count(owners, "3") != want {
			t.Errorf("pool %s is on %s", name, owners)
		}
	}
	c.node(2).awaitLog("state", "denied")
	c.node(2).awaitLog("hang", "time limit of 1s")
	c.node(3).awaitLog("last", "in recover") // without a call
	c.expect("init;recover;", "last", lost, "read", "events")
	c.expect("2", "last", lost, "add", "")
}

func TestStockPlacementByName(t *testing.T) {
	c := processes(t, 2, patient)
	c.add(flags{"label": "zone=a"}).start()
	c.node(1).deploy("tally", wasmtest.Tally(), client.PoolSpec{Containers: 6, PlacementModule: "same-zone"})
	_, err := c.node(1).PutPool(c.Context(), "other", client.PoolSpec{Module: "tally", PlacementModule: "nearest"})
	c.refused(err, client.NotFound, "least-loaded")
	c.node(1).crash()
	if c.node(2).awaitRecovery("tally", 1); c.node(2).owners("tally") != "323323" {
		t.Errorf("the containers went to %s", c.node(2).owners("tally"))
	}
}

func TestTheLeaderDiesDuringRecovery(t *testing.T) {
	if testing.Short() {
		t.Skip("compiles Go guests")
	}
	bothWays(t, 5, flags{"probe-suspicion-timeout": "3s", "replicas": "5"}, func(c *cluster) {
		h := c.record()
		c.node(1).deploy("probe", testkit.Probe(c.T), client.PoolSpec{Containers: 25, Config: client.PluginConfig{"linger in schedule_recover": "1"}})
		lost := strings.Index(c.node(1).owners("probe"), "5")
		c.expect("1", "probe", lost, "add", "")
		c.node(5).crash()
		c.node(1).awaitLog("probe", "in schedule_recover")
		c.node(1).crash()
		for _, dead := range []int{5, 1} {
			c.node(2).awaitRecovery("probe", dead)
		}
		c.expect("2", "probe", lost, "add", "")
		h.check()
	})
}

func TestANodeWithDataGrowsIntoAClusterUnderLoad(t *testing.T) {
	c := processes(t, 1, patient)
	first := c.node(1)
	first.deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 2})
	first.deploy("unused", testkit.Probe(t), client.PoolSpec{Containers: 1})
	first.deploy("grumpy", testkit.Probe(t), client.PoolSpec{Containers: 1, Config: client.PluginConfig{"fail in expand": ""}})
	big := strings.Repeat("0123456789", 70_000)
	for i := range 6 {
		c.expect("", "probe", 1, "put", fmt.Sprintf("big%d=%s", i, big))
	}
	keyed := client.Call{Pool: "probe", Method: "add", To: "direct_id:1", IdempotencyKey: "once"}
	must(first.Call(c.Context(), keyed))(c)

	h := c.record()
	for range 2 {
		c.add(flags{"token": "", "data-groups": "3"}).start() // it takes both from the cluster
		h.progress()
	}
	h.checkNoneFailed()
	first.awaitLog("unused", "in expand")
	c.expect("init;expand 2b;expand 3c;", "probe", 1, "read", "events")
	c.expect("init;", "grumpy", 0, "read", "events")

	first.crash()
	c.expect(big, "probe", 1, "read", "big5")
	c.expect("init;expand 2b;expand 3c;recover;", "probe", 1, "read", "events")
	if reply := must(c.client(2).Call(c.Context(), keyed))(c); !reply.Replayed || string(reply.Body) != "1" {
		t.Errorf("the repeat of a call from before the cluster gave %+v", reply)
	}
}

func TestChangesThroughSeveralNodesAtOnce(t *testing.T) {
	bothWays(t, 3, steady, func(c *cluster) {
		h := c.record()
		var uploads sync.WaitGroup
		for _, n := range c.nodes {
			uploads.Go(func() {
				for round := range 3 {
					padding := fmt.Sprint(n.id, round) + strings.Repeat("x", 600_000)
					if _, err := n.PutModule(c.Context(), "tally", testkit.Variant(wasmtest.Tally(), padding[:2]+padding)); err != nil {
						c.Error(err)
					}
				}
			})
		}
		uploads.Wait()
		for _, n := range c.nodes {
			if version := must(n.Pool(c.Context(), "tally"))(c).Version; version != 10 {
				c.Errorf("node %d has version %d after 10 uploads", n.id, version)
			}
		}
		h.checkNoneFailed()
		testkit.Check(c.T, c.node(2).DeletePool(c.Context(), "tally"))
		_, err := c.node(3).Call(c.Context(), client.Call{Pool: "tally", Method: "m"})
		c.refused(err, client.NotFound, "no pool")
	})
}

func TestAnUpgradeRunsOnceOnEveryNode(t *testing.T) {
	c := processes(t, 3, steady)
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 3})
	for container := range 3 {
		c.expect("1", "probe", container, "add", "")
	}
	c.expect("", "probe", 2, "put", "poison=1")
	_, err := c.node(2).PutModule(c.Context(), "probe", testkit.Variant(testkit.Probe(t), "2"))
	c.refused(err, client.BadModule, "poisoned state")
	c.expect("", "probe", 2, "put", "poison")
	must(c.node(2).PutModule(c.Context(), "probe", testkit.Variant(testkit.Probe(t), "2")))(c)
	for container := range 3 {
		c.expect("init;upgrade 1>2;", "probe", container, "read", "events")
	}
}

func TestTheAddressWALFollowsAndIsRepaired(t *testing.T) {
	c := processes(t, 3, steady)
	c.node(1).deploy("tally", wasmtest.Tally(), client.PoolSpec{Containers: 2})
	n := c.node(3)
	must(n.Migrate(c.Context(), "tally", 0, 2))(c)
	path := filepath.Join(n.flags["data"], "wal", "domain_table.1.0.3.bin")
	holds := func(want string) {
		t.Helper()
		var got strings.Builder
		for _, r := range must(host.ReadWAL(path))(c)[0].Records {
			fmt.Fprintf(&got, "%d:%d>%d ", r.Container, r.Old, r.New)
		}
		if got.String() != want {
			t.Errorf("the WAL holds %s; want %s", &got, want)
		}
	}
	holds("0:0>1 1:0>2 0:1>2 ")
	dump := must(testkit.Command(n.flags["data"], testkit.Binary, "wal", "dump", "--data", ".").Output())(c)
	if !strings.HasSuffix(strings.Join(strings.Fields(string(dump)), " "), "Z 1.0 0 1 2") {
		t.Errorf("wal dump printed %s", dump)
	}
	good := must(os.ReadFile(path))(c)
	wrong := bytes.Clone(good)
	wrong[len(wrong)-4] = 3
	for _, damage := range []struct {
		content       []byte
		warning, want string
	}{
		{append(good, "torn"...), "torn tail", "0:0>1 1:0>2 0:1>2 "},
		{wrong, "disagrees with the cluster", "0:0>2 1:0>2 "},
	} {
		n.crash()
		testkit.Check(t, os.WriteFile(path, damage.content, 0o600))
		n.start()
		n.process.Await(damage.warning)
		testkit.Eventually(t, "the node is ready", n.ready)
		holds(damage.want)
	}
}
