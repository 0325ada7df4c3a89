//go:build unix

package cluster

import (
	"flag"
	"fmt"
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

var partitionTime = flag.Duration("partition", time.Second, "how long TestLongPartition keeps a node cut off")

// own gives a node a container, whatever has happened so far.
func (n *node) own(container int) {
	n.c.Helper()
	testkit.Eventually(n.c.T, "the container moves", func() bool {
		_, err := n.Migrate(n.c.Context(), "tally", container, uint64(n.id))
		return err == nil
	})
}

func (n *node) ready() bool {
	response, err := http.Get("http://" + n.flags["listen"] + "/readyz")
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK
}

func TestKillTheLeaderAndThenAnOwner(t *testing.T) {
	bothWays(t, 3, nil, func(c *cluster) {
		h, witness := c.record(), c.node(2)
		for _, victim := range []*node{c.node(1), c.node(3)} {
			victim.own(0)
			victim.crash()
			witness.awaitRecovery("tally", victim.id)
			if seen := must(witness.Cluster(c.Context()))(c); seen.Leader == uint64(victim.id) || seen.Nodes[victim.id-1].State != client.NodeDead {
				c.Errorf("after node %d was killed: %+v", victim.id, seen)
			}
			h.progress()
			c.Heal()
			victim.start()
			c.awaitAllAlive()
			if seen := must(victim.Cluster(c.Context()))(c); seen.Self != uint64(victim.id) || seen.Generation != 2 || len(seen.Nodes) != 3 {
				c.Errorf("node %d came back as %+v", victim.id, seen)
			}
		}
		h.check()
	})
}

func TestAPausedOwnerNeitherCommitsNorServesStaleReads(t *testing.T) {
	c := processes(t, 3, patient)
	h, sleeper := c.record(), c.node(1)
	testkit.Check(t, sleeper.process.Signal(syscall.SIGSTOP))
	c.node(2).awaitRecovery("tally", 1)
	h.progress()

	// It wakes up cut off, with its old table, and with requests waiting in its sockets.
	sleeper.isolate()
	results := make(chan error, 2)
	for _, body := range []string{"", "uncommitted"} {
		go func() {
			_, err := sleeper.Call(c.Context(), client.Call{Pool: "tally", Method: "m", To: "direct_id:0", Body: []byte(body)})
			results <- err
		}()
	}
	time.Sleep(100 * time.Millisecond)
	testkit.Check(t, sleeper.process.Signal(syscall.SIGCONT))
	for range 2 {
		if err := <-results; client.CodeOf(err) != client.Unavailable && client.CodeOf(err) != client.OutcomeUnknown {
			t.Errorf("the old owner answered with %v", err)
		}
	}
	c.Heal()
	c.awaitAllAlive()
	if at := must(sleeper.Pool(c.Context(), "tally"))(c).Placement; at[1].Epoch != 1 || at[2].Epoch != 1 {
		t.Errorf("the node that was paused had others' containers moved: %v", at)
	}
	h.check() // which knows nothing of the 11 that were added
}

func TestPartitions(t *testing.T) {
	bothWays(t, 3, nil, func(c *cluster) {
		h := c.record()
		for _, cuts := range [][][2]int{
			{{1, 2}, {1, 3}}, // node 1 hears and is not heard
			{{2, 1}, {3, 1}}, // and the reverse
			{{1, 2}, {1, 3}, {2, 1}, {3, 1}},
		} {
			c.node(1).own(0)
			for _, cut := range cuts {
				c.Cut(cut[0], cut[1])
			}
			c.node(2).awaitRecovery("tally", 1)
			h.progress()
			c.Heal()
			c.awaitAllAlive()
		}
		h.check()
	})
}

func TestLongPartition(t *testing.T) {
	bothWays(t, 3, nil, func(c *cluster) {
		h, lost := c.record(), c.node(1)
		lost.isolate()
		testkit.Eventually(c.T, "the node fences itself", func() bool { return must(lost.Cluster(c.Context()))(c).Fenced && !lost.ready() })
		_, err := lost.Call(c.Context(), client.Call{Pool: "tally", Method: "m", Body: []byte("refused")})
		c.refused(err, client.Unavailable, "quorum")
		for end := time.Now().Add(*partitionTime); time.Now().Before(end); {
			h.progress()
		}
		c.Heal()
		c.awaitAllAlive()
		lost.own(0)
		h.check()
	})
}

func TestOneBrokenPathKillsNobodyAndIsBridged(t *testing.T) {
	bothWays(t, 3, patient, func(c *cluster) {
		h := c.record()
		c.Cut(1, 3)
		c.Cut(3, 1)
		for container := range tallies {
			for _, n := range c.nodes {
				must(c.connect(3*time.Minute, n).Call(c.Context(), client.Call{Pool: "tally", Method: "m", To: fmt.Sprint("direct_id:", container)}))(c)
			}
		}
		if owners := c.node(2).owners("tally"); owners != "123123" {
			c.Errorf("containers moved to %s, though node 2 reaches everyone", owners)
		}
		h.check()
	})
}

func TestASpoiledNetworkWithMigrations(t *testing.T) {
	bothWays(t, 3, nil, func(c *cluster) {
		h := c.record()
		c.Spoil(testkit.Random(c.T))
		for round := range 6 {
			c.node(1 + round%3).own(round % 2)
			h.progress()
		}
		c.Heal()
		h.check()
	})
}

func TestRestartOfTheWholeCluster(t *testing.T) {
	bothWays(t, 3, nil, func(c *cluster) {
		h := c.record()
		for _, end := range []func(*node){(*node).crash, (*node).stop} {
			for _, n := range c.nodes {
				end(n)
			}
			c.Heal()
			c.node(3).start()
			if c.node(3).ready() {
				c.Error("a node is ready without a quorum")
			}
			c.node(2).start()
			h.progress()
			c.node(1).start()
			c.awaitAllAlive()
		}
		h.check()
	})
}

func TestWithoutAQuorumCallsAreRefusedAndThenResume(t *testing.T) {
	c := processes(t, 3, flags{"retry-timeout": "3s", "retry-queue": "4"})
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 3})
	c.expect("1", "probe", 0, "add", "")
	c.node(2).crash()
	c.node(3).crash()
	codes := make(chan client.Code)
	for i := range 30 {
		go func() {
			_, err := c.node(1).Call(c.Context(), client.Call{Pool: "probe", Method: "get", To: fmt.Sprint("direct_id:", i%3)})
			codes <- client.CodeOf(err)
		}()
	}
	for range 30 {
		if code := <-codes; code != client.Unavailable && code != client.OutcomeUnknown && code != client.Overloaded {
			t.Errorf("a call gave %q", code)
		}
	}
	c.refused(c.node(1).DeletePool(c.Context(), "probe"), client.Unavailable, "quorum")
	c.node(3).start()
	c.expect("2", "probe", 0, "add", "")
	c.expect("1", "probe", 1, "add", "")
}
