//go:build unix

package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// cli runs a command against a node, and gives what it printed.
func (n *node) cli(args ...string) string {
	n.c.Helper()
	output, err := testkit.Command(n.c.TempDir(), testkit.Binary, append(args, "--url", n.url(), "--token", "token")...).CombinedOutput()
	if err != nil {
		n.c.Fatalf("%s: %v\n%s", args, err, output)
	}
	return string(output)
}

// awaitLayout waits until all is settled, with each data group on so many nodes and none on some.
func (n *node) awaitLayout(replicas int, without ...uint64) (layout client.Layout) {
	n.c.Helper()
	testkit.Eventually(n.c.T, fmt.Sprint("each group is on ", replicas, " nodes other than ", without), func() bool {
		layout, _ = n.Layout(n.c.Context())
		return layout.Balanced && !slices.ContainsFunc(layout.Groups[1:], func(g client.Group) bool {
			return len(g.Voters) != replicas || slices.ContainsFunc(without, func(id uint64) bool { return slices.Contains(g.Voters, id) })
		})
	})
	return layout
}

func (n *node) shares() (containers, replicas []int) {
	for _, node := range must(n.Cluster(n.c.Context()))(n.c).Nodes {
		containers, replicas = append(containers, node.Containers), append(replicas, node.Replicas)
	}
	return containers, replicas
}

func TestAClusterGrowsAndShrinksUnderLoad(t *testing.T) {
	c := processes(t, 3, flags{"probe-suspicion-timeout": "3s", "rebalance-delay": "2s", "replace-after": "2s"})
	h := c.record()
	for _, zone := range []string{"a", "b", "c"} {
		c.add(flags{"label": "zone=" + zone}).start()
	}
	layout := c.node(1).awaitLayout(3)
	if containers, replicas := c.node(1).shares(); fmt.Sprint(replicas) != "[4 4 4 4 4 4]" || slices.Max(containers) > 2 || len(layout.Groups[0].Voters) != 5 {
		t.Fatalf("the nodes have %v containers and %v replicas, in %+v", containers, replicas, layout)
	}
	for _, g := range layout.Groups[1:] {
		if zones := 1<<(g.Voters[0]%3) | 1<<(g.Voters[1]%3) | 1<<(g.Voters[2]%3); zones != 7 {
			t.Errorf("group %d is on %v, which share a zone", g.Number, g.Voters)
		}
	}
	// At least three of these need a replica first.
	for node := range uint64(6) {
		if at := must(c.node(6).Migrate(t.Context(), "tally", 0, node+1))(c); at.Node != node+1 {
			t.Fatalf("it is at %+v", at)
		}
	}
	if printed := c.node(1).cli("cluster", "rebalance") + c.node(1).cli("cluster", "groups", "10"); strings.Count(printed, "balanced") != 2 {
		t.Error(printed)
	}
	c.node(2).deploy("later", wasmtest.Tally(), client.PoolSpec{Containers: 30})
	must(c.node(2).PutModule(t.Context(), "tally", testkit.Variant(wasmtest.Tally(), "again")))(c)
	must(c.node(6).Call(t.Context(), client.Call{Pool: "later", Method: "m", To: "broadcast", Body: []byte{0}}))(c)
	if groups := c.node(1).awaitLayout(3).Groups; len(groups) != 11 || groups[10].Containers == 0 {
		t.Errorf("the groups are %+v", groups)
	}
	testkit.Check(t, c.node(3).DeletePool(t.Context(), "later"))
	if printed := c.node(1).cli("cluster", "drain", "4"); !strings.Contains(printed, "0 containers and 0 replicas left, and is drained") {
		t.Error(printed)
	}
	c.node(1).cli("cluster", "drain", "4", "--cancel")
	c.node(1).cli("cluster", "remove", "5")
	c.node(5).process.Await("node 5 was removed")
	_ = c.node(5).process.Exit()
	c.node(5).launch().Await("node 5 was removed")
	h.checkNoneFailed()
}

func TestADeadNodesReplicasAreRebuilt(t *testing.T) {
	c := processes(t, 5, flags{"replace-after": "1s", "probe-suspicion-timeout": "2s"})
	h := c.record()
	for _, dead := range [][]uint64{{1}, {1, 4}} {
		c.node(int(dead[len(dead)-1])).crash()
		c.node(2).awaitLayout(3, dead...)
		h.progress()
	}
	c.node(2).cli("cluster", "remove", "4")
	c.node(1).start() // with copies that it must drop before it can hold those groups again
	c.node(2).awaitState(1, client.NodeAlive)
	c.node(2).cli("cluster", "rebalance")
	if _, replicas := c.node(2).shares(); fmt.Sprint(replicas) != "[6 6 6 6]" {
		t.Errorf("the nodes have %v replicas", replicas)
	}
	c.node(3).crash()
	h.check()
}

func TestARollingRestartFailsNoCall(t *testing.T) {
	c := processes(t, 4, patient)
	c.node(1).deploy("counter", testkit.Plugin(t, "examples/counter"), client.PoolSpec{})
	var counts [4]int
	c.busy(len(counts), func(via *client.Client, worker, round int) error {
		reply, err := via.Call(t.Context(), client.Call{Pool: "counter", Method: "add", Key: fmt.Sprint(worker)})
		if counts[worker]++; err == nil && string(reply.Body) != fmt.Sprint(round+1) {
			err = fmt.Errorf("call %d gave %s", round+1, reply.Body)
		}
		return err
	}, func() {
		for _, n := range c.nodes {
			n.stop()
			n.start()
			c.awaitAllAlive()
		}
	})
	if slices.Min(counts[:]) < 10 {
		t.Errorf("only %v calls were made", counts)
	}
}

func TestADamagedNodeIsRebuiltFromItsPeers(t *testing.T) {
	c := processes(t, 3, flags{"probe-suspicion-timeout": "3s", "rebalance-delay": "1s"})
	h := c.record()
	for i, harm := range []struct {
		says string
		do   func(data string) error
	}{
		{"data folder was wiped", os.RemoveAll}, // node 1, which has no --join
		{"a .mem file", func(data string) error {
			logs, _ := filepath.Glob(filepath.Join(data, "store", "*.mem"))
			return os.Truncate(logs[len(logs)-1], 30)
		}},
		{"MANIFEST is missing", func(data string) error { return os.RemoveAll(filepath.Join(data, "store")) }},
	} {
		n, witness := c.node(i+1), c.node(1+(i+1)%3)
		if i == 0 { // until it has been told, it is a cluster of its own with nothing in it
			h.stop.Store(true)
			h.clients.Wait()
		}
		testkit.Check(t, n.process.Signal(syscall.SIGKILL))
		_ = n.process.Exit()
		testkit.Check(t, harm.do(n.flags["data"]))
		n.launch().Await(harm.says)
		witness.awaitLayout(3, uint64(i+1))
		if i == 0 { // nothing but the address says that it is the same node, so the operator has to
			witness.cli("cluster", "remove", "1")
		}
		testkit.Eventually(t, "its old id is gone", func() bool { containers, _ := witness.shares(); return len(containers) == 3 })
		if i == 0 {
			h.resume()
		}
		h.progress()
	}
	h.check()
}
