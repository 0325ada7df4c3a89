//go:build unix

package cluster

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// rebalancing is patient, for tests that wait until the layout is balanced.
var rebalancing = flags{"probe-suspicion-timeout": "3s", "rebalance-delay": "1s"}

// fillTallies makes the pool "tally" through a node, and adds 1 to each of its containers.
func (n *node) fillTallies() {
	n.deploy("tally", wasmtest.Tally(), client.PoolSpec{Containers: tallies})
	must(n.Call(n.c.Context(), client.Call{Pool: "tally", Method: "m", To: "broadcast", Body: []byte{0}}))(n.c)
}

// expectTallies waits until a node is ready, and reads through it what fillTallies wrote.
func (n *node) expectTallies() {
	n.c.Helper()
	testkit.Eventually(n.c.T, fmt.Sprint("node ", n.id, " is ready"), n.ready)
	for container := range tallies {
		reply, err := n.c.connect(time.Minute, n).Call(n.c.Context(), callOf(testkit.Addition{Container: container}))
		if string(reply.Body) != "\x01\x00\x00\x00" {
			n.c.Fatalf("through node %d, container %d gave %q, %v", n.id, container, reply.Body, err)
		}
	}
}

func (n *node) memberIDs() (ids []uint64) {
	seen, _ := n.Cluster(n.c.Context())
	for _, member := range seen.Nodes {
		ids = append(ids, member.ID)
	}
	return ids
}

func (n *node) awaitMembers(ids ...uint64) {
	n.c.Helper()
	testkit.Eventually(n.c.T, fmt.Sprint("the members are ", ids), func() bool { return slices.Equal(n.memberIDs(), ids) })
}

func peerAddresses(nodes ...*node) string {
	var addresses []string
	for _, n := range nodes {
		addresses = append(addresses, n.flags["advertise"])
	}
	return strings.Join(addresses, ",")
}

func TestAnEmptyFirstNodeDoesNotStopTheOthers(t *testing.T) {
	c := processes(t, 3, patient)
	c.node(1).fillTallies()
	for _, n := range c.nodes {
		n.crash()
	}
	testkit.Check(t, os.RemoveAll(c.node(1).flags["data"]))
	c.node(1).start() // it has no --join, so it founds a cluster
	for _, n := range c.nodes[1:] {
		n.flags["join"] = peerAddresses(c.node(1))
		n.start()
	}
	c.node(1).process.Await("admitted to the cluster")
	for _, n := range c.nodes {
		n.expectTallies()
	}
}

func TestAnEmptyFirstNodeKeepsWhatItHasBeenGiven(t *testing.T) {
	c := processes(t, 3, patient)
	c.node(1).fillTallies()
	for _, n := range c.nodes {
		n.crash()
	}
	testkit.Check(t, os.RemoveAll(c.node(1).flags["data"]))
	c.node(1).start()
	c.node(1).deploy("other", wasmtest.Tally(), client.PoolSpec{})
	c.node(2).start()
	c.node(3).start()
	c.node(2).expectTallies()
	c.node(1).process.Await("this node has a cluster of its own")
	must(c.node(1).Pool(t.Context(), "other"))(c)
}

func TestABootstrapFoundsOneClusterOnly(t *testing.T) {
	c := processes(t, 0, flags{"probe-suspicion-timeout": "3s", "bootstrap-expect": "3"})
	for range 3 {
		c.add(nil)
	}
	for _, n := range c.nodes {
		n.flags["join"] = peerAddresses(c.nodes...)
	}
	for _, n := range c.nodes[:2] {
		n.launch()
	}
	c.node(1).process.Await("waiting for the other nodes.*" + c.node(3).flags["advertise"])
	if c.node(1).ready() || c.node(2).ready() {
		t.Fatal("two of three nodes have formed a cluster")
	}
	c.node(3).start()
	c.node(1).process.URL()
	c.node(1).awaitMembers(1, 2, 3)
	c.node(1).fillTallies()

	for _, n := range c.nodes {
		n.crash()
	}
	testkit.Check(t, os.RemoveAll(c.node(1).flags["data"]))
	c.node(1).launch().Await("waiting for the other nodes")
	c.node(2).start()
	if _, err := c.node(1).PutModule(t.Context(), "m", wasmtest.Tally()); client.CodeOf(err) != client.Unavailable {
		t.Fatalf("the node that lost its disk answered a write with %v", err)
	}
	c.node(3).start()
	c.node(1).expectTallies()
}

func TestABackupRestoredIntoEveryNodeOfABootstrapIsNotServed(t *testing.T) {
	c := processes(t, 1, steady)
	c.node(1).fillTallies()
	file := filepath.Join(t.TempDir(), "backup")
	c.node(1).cli("backup", file)
	restored := []*node{c.add(flags{"bootstrap-expect": "2"}), c.add(flags{"bootstrap-expect": "2"})}
	for _, n := range restored {
		n.flags["join"] = peerAddresses(restored...)
		testkit.Check(t, testkit.Command(t.TempDir(), testkit.Binary, "restore", file, "--data", n.flags["data"]).Run())
	}
	for _, n := range restored {
		n.launch().Await("waiting for more nodes to join|holds a cluster of its own")
		if n.ready() {
			t.Errorf("node %d serves alone", n.id)
		}
	}
	restored[1].crash()
	restored[1].flags["data"] = t.TempDir()
	restored[1].start()
	restored[0].expectTallies()
}

func TestAClusterThatHasShrunkToOneNodeRestarts(t *testing.T) {
	c := processes(t, 3, steady)
	c.node(1).fillTallies()
	for _, id := range []int{3, 2} {
		c.node(1).cli("cluster", "remove", fmt.Sprint(id))
		_ = c.node(id).process.Exit()
	}
	c.node(1).stop()
	c.node(1).flags["join"] = peerAddresses(c.nodes...)
	c.node(1).start()
	c.node(1).expectTallies()
}

func TestNodesAtNewAddressesFindEachOtherInAnyOrder(t *testing.T) {
	c := processes(t, 3, steady)
	c.node(1).fillTallies()
	var moved []*node
	for _, old := range slices.Clone(c.nodes) {
		old.crash()
		moved = append(moved, c.add(flags{"data": old.flags["data"], "join": ""}))
	}
	for _, n := range moved[1:] {
		n.flags["join"] = peerAddresses(moved[0])
		n.start()
	}
	moved[0].start()
	for _, n := range moved {
		n.expectTallies()
	}
}

func TestAMemberKeepsItsIDWhenItsAddressIsReused(t *testing.T) {
	c := processes(t, 3, rebalancing)
	c.node(1).fillTallies()
	third := c.node(3)
	third.stop()
	moved := c.add(flags{"data": third.flags["data"], "join": ""})
	third.flags["data"] = t.TempDir()
	third.start()
	c.node(1).awaitLayout(3, 3)
	moved.start()
	moved.expectTallies()
	if self := must(moved.Cluster(t.Context()))(c).Self; self != 3 {
		t.Errorf("it is back as node %d", self)
	}
	c.node(1).awaitMembers(1, 2, 3, 4)
}

func TestNoStrangerAtAJoinAddressStopsAMember(t *testing.T) {
	c := processes(t, 2, steady)
	c.node(1).fillTallies()
	strangers := []*node{c.add(flags{"join": ""}), c.add(flags{"join": "", "cluster-secret": "another"})}
	for _, n := range strangers {
		n.start()
	}
	for _, n := range c.nodes[:2] {
		n.crash()
		n.flags["join"] = peerAddresses(strangers...) + "," + strangers[0].flags["listen"]
	}
	for _, n := range c.nodes[:2] {
		n.start()
		n.process.Await("a join address is passed over")
	}
	c.node(2).expectTallies()
}

func TestAStoppingNodeTurnsUnreadyAndServesOn(t *testing.T) {
	c := processes(t, 1, flags{"shutdown-delay": "1h"})
	n := c.node(1)
	n.fillTallies()
	testkit.Check(t, n.process.Signal(syscall.SIGTERM))
	testkit.Eventually(t, "the node is unready", func() bool { return !n.ready() })
	must(n.Call(t.Context(), callOf(testkit.Addition{Amount: 1})))(c)
	response, err := http.Get(n.url() + "/healthz")
	testkit.Check(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK || !response.Close {
		t.Errorf("/healthz gave %s, and closes its connection: %v", response.Status, response.Close)
	}
}
