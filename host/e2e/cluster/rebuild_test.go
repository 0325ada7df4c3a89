//go:build unix

package cluster

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func (n *node) damageStore() {
	testkit.Check(n.c.T, os.Remove(filepath.Join(n.flags["data"], "store", "MANIFEST")))
}

func (n *node) storesSetAside() []string {
	return must(filepath.Glob(filepath.Join(n.flags["data"], "store.damaged*")))(n.c)
}

func TestOneOfTwoNodesIsRebuiltFromTheOther(t *testing.T) {
	c := processes(t, 2, rebalancing)
	c.node(1).fillTallies()
	survivor, damaged := c.node(2), c.node(1)
	testkit.Check(t, survivor.Drain(t.Context(), 2)) // so that no node is open when the other is found lost
	survivor.crash()
	damaged.crash()

	// While its peer is down, no number of damaged starts removes a store.
	for starts := 1; starts <= 2; starts++ {
		damaged.damageStore()
		damaged.launch().Await("waiting for the other nodes")
		damaged.crash()
		if kept := damaged.storesSetAside(); len(kept) != starts {
			t.Fatalf("after %d damaged starts, these are kept: %v", starts, kept)
		}
	}

	survivor.start()
	damaged.start()
	survivor.awaitMembers(2, 3)
	testkit.Check(t, survivor.Undrain(t.Context(), 2))
	survivor.awaitLayout(2, 1)
	damaged.expectTallies()
	testkit.Eventually(t, "the damaged stores are removed", func() bool { return len(damaged.storesSetAside()) == 0 })
}

func TestOneOfTwoNodesNamesTheCommandWhenTheOthersFolderIsGone(t *testing.T) {
	c := processes(t, 2, rebalancing)
	survivor, wiped := c.node(1), c.node(2)
	survivor.fillTallies()
	c.refused(survivor.RemoveLostNode(t.Context(), 2), client.Conflict, "node 2 is running")
	wiped.crash()
	testkit.Check(t, os.RemoveAll(wiped.flags["data"]))

	const advice = "`meshhost (cluster remove 2 --lost)`"
	command := survivor.process.Await(advice)
	wiped.flags["join-timeout"] = "1ms"
	wiped.launch().Await(advice)
	_ = wiped.process.Exit()
	if _, body := testkit.Ask(t, "GET "+survivor.url()+"/readyz", ""); !strings.Contains(body, command) {
		t.Errorf("/readyz says %s", body)
	}

	survivor.awaitState(2, client.NodeDead)
	survivor.cli(strings.Fields(command)...)
	survivor.expectTallies()
	wiped.flags["join-timeout"] = "2m"
	wiped.start()
	survivor.awaitLayout(2, 2)
	wiped.expectTallies()
}

func TestEachNodeCanLoseItsDataAsSoonAsTheLastIsReady(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(*node){
		"damaged": (*node).damageStore,
		"wiped":   func(n *node) { testkit.Check(n.c.T, os.RemoveAll(n.flags["data"])) },
	} {
		t.Run(name, func(t *testing.T) {
			c := processes(t, 3, patient)
			c.node(1).fillTallies()
			for _, n := range c.nodes {
				n.crash()
				harm(n)
				n.flags["join"], n.flags["join-timeout"] = peerAddresses(c.nodes...), "2m"
				n.start()
				testkit.Eventually(t, "the node is ready", n.ready)
				for _, g := range must(n.Layout(t.Context()))(c).Groups {
					if want := []uint64{uint64(n.id + 1), uint64(n.id + 2), uint64(n.id + 3)}; !slices.Equal(g.Voters, want) {
						t.Fatalf("node %d is ready while group %d has the voters %v", n.id+3, g.Number, g.Voters)
					}
				}
			}
			c.node(1).expectTallies()
		})
	}
}

func TestSalvageIsAdvisedAndTakesTheFoldersOfNodesThatWait(t *testing.T) {
	c := processes(t, 3, nil)
	c.node(1).fillTallies()
	var folders []string
	for _, n := range c.nodes {
		folders = append(folders, n.flags["data"])
	}
	for _, n := range c.nodes[:2] {
		n.crash()
	}
	for _, n := range c.nodes[:2] {
		n.damageStore()
		n.launch().Await("waiting for the other nodes")
		n.crash()
	}
	c.node(3).process.Await("meshhost admin salvage")
	c.node(3).crash()
	file := filepath.Join(t.TempDir(), "salvaged")
	if output, err := testkit.Command(t.TempDir(), testkit.Binary, append([]string{"admin", "salvage", file}, folders...)...).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	must(c.restored(file, 1).node(1).Pool(t.Context(), "tally"))(c)
}

func TestADamagedCopyOfARunningNodeDoesNotRemoveIt(t *testing.T) {
	c := processes(t, 3, steady)
	original := c.node(3)
	original.fillTallies()
	original.stop()
	twin := c.add(flags{"data": original.copyData(), "join": ""})
	original.start()
	original.expectTallies()
	c.node(1).awaitState(3, client.NodeAlive)
	c.node(2).awaitState(3, client.NodeAlive)
	twin.damageStore()
	twin.launch().Await("node 3 is running")
	if layout := must(c.node(1).Layout(t.Context()))(c); len(layout.Leaving) > 0 {
		t.Errorf("these are leaving: %+v", layout.Leaving)
	}
}

func TestAStuckDrainDoesNotHoldUpRepair(t *testing.T) {
	c := processes(t, 5, flags{"probe-suspicion-timeout": "3s", "replace-after": "1s", "drain-timeout": "1h"})
	n := c.node(1)
	n.deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 10})
	stuck := strings.Index(n.owners("probe"), "2")
	c.expect("", "probe", stuck, "put", "work=endless")
	testkit.Check(t, n.Drain(t.Context(), 2))
	testkit.Eventually(t, "the other containers leave node 2", func() bool { return strings.Count(n.owners("probe"), "2") == 1 })
	c.node(5).crash()
	testkit.Eventually(t, "node 5's replicas are made anew", func() bool {
		layout, err := n.Layout(t.Context())
		return err == nil && !slices.ContainsFunc(layout.Groups, func(g client.Group) bool { return slices.Contains(g.Voters, 5) })
	})
	if owners := n.owners("probe"); owners[stuck] != '2' {
		t.Errorf("the drain was not stuck: the owners are %s", owners)
	}
}
