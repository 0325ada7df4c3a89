//go:build unix

package cluster

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestThereAndBackAgainFailsNoCall(t *testing.T) {
	bothWays(t, 3, steady, func(c *cluster) {
		h := c.record()
		for round := range uint64(6) {
			to := 2 - round%2
			if at := must(c.node(1+int(round)%3).Migrate(c.Context(), "tally", 0, to))(c); at.Node != to || at.Epoch != round+2 {
				c.Errorf("move %d ended at %+v", round, at)
			}
			h.progress()
		}
		h.checkNoneFailed()
	})
}

func TestMigrationCallbacksAndRefusals(t *testing.T) {
	c := processes(t, 3, flags{"probe-suspicion-timeout": "3s", "drain-timeout": "2s"})
	n := c.node(2)
	n.deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 1})
	migrate := func(pool string, container int, to uint64) error {
		_, err := n.Migrate(c.Context(), pool, container, to)
		return err
	}
	c.expect("", "probe", 0, "put", "work=xx")
	c.expect("1", "probe", 0, "memory", "")
	for _, to := range []uint64{3, 3, 1} {
		testkit.Check(t, migrate("probe", 0, to))
	}
	c.expect("init;work;work;migrate 1>3;migrate 3>1;", "probe", 0, "read", "events")
	c.expect("1", "probe", 0, "memory", "") // the instance of before the move is gone

	c.refused(migrate("probe", 0, 9), client.NotFound, "no node 9")
	c.refused(migrate("probe", 1, 3), client.NotFound, "no container 1")
	c.refused(migrate("other", 0, 3), client.NotFound, "no pool")
	c.expect("", "probe", 0, "put", "work=endless")
	c.refused(migrate("probe", 0, 3), client.Conflict, "still has 7 units of work")
	c.expect("", "probe", 0, "put", "work")
	must(n.PutPool(c.Context(), "probe", client.PoolSpec{Module: "probe", Config: client.PluginConfig{"fail in migrate": ""}}))(c)
	c.refused(migrate("probe", 0, 3), client.PluginError, "told to fail")
	c.node(3).crash()
	c.refused(migrate("probe", 0, 3), client.Conflict, "node 3 is dead")
	n.awaitState(3, client.NodeDead)
	c.refused(migrate("probe", 0, 3), client.Conflict, "node 3 is dead")
	if at := must(n.Pool(c.Context(), "probe"))(c).Placement[0]; at.Node != 1 || at.Epoch != 3 {
		t.Errorf("after the refusals the container is at %+v", at)
	}
}

func TestACrashAtAnyStepOfAMigrationLeavesOneOwner(t *testing.T) {
	c := processes(t, 3, nil)
	witness, source, destination := c.node(1), c.node(2), c.node(3)
	must(witness.PutModule(c.Context(), "probe", testkit.Probe(t)))(c)
	random := testkit.Random(t)
	for i, step := range []string{"work_remaining", "migrate", "commit"} {
		for _, victim := range []*node{source, destination} {
			pool := fmt.Sprintf("p%d-%d", i, victim.id)
			must(witness.PutPool(c.Context(), pool, client.PoolSpec{Module: "probe", Containers: 1, Config: client.PluginConfig{"linger in " + step: "2"}}))(c)
			must(witness.Migrate(c.Context(), pool, 0, 2))(c)
			c.expect("1", pool, 0, "add", "")
			ended := make(chan struct{})
			go func() {
				defer close(ended)
				_, _ = witness.Migrate(c.Context(), pool, 0, 3) // it may or may not go through
			}()
			source.awaitLog(pool, "in "+strings.Replace(step, "commit", "migrate", 1))
			time.Sleep(time.Duration(random.IntN(2000)) * time.Microsecond)
			victim.crash()
			c.expect("2", pool, 0, "add", "")
			<-ended
			victim.start()
			c.awaitAllAlive()
			for _, n := range c.nodes {
				reply := must(c.client(n.id).Call(c.Context(), client.Call{Pool: pool, Method: "add"}))(c)
				if owners := n.owners(pool); string(reply.Body) != fmt.Sprint(2+n.id) || owners != fmt.Sprint(reply.Node) {
					t.Errorf("killing node %d in %s: node %d has the owner %s, and got %s from %d", victim.id, step, n.id, owners, reply.Body, reply.Node)
				}
			}
		}
	}
}

func TestAGracefulStopHandsOver(t *testing.T) {
	c := processes(t, 3, steady) // so that no recovery can stand in
	h := c.record()
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 3})
	own := strings.Index(c.node(1).owners("probe"), "1")
	c.expect("", "probe", own, "put", "work=x")
	c.node(1).stop()
	if seen := must(c.node(2).Cluster(c.Context()))(c); seen.Leader != 2 || seen.Nodes[0].Containers != 0 {
		t.Errorf("after node 1 stopped: %+v", seen)
	}
	c.expect("init;work;migrate 1>"+c.node(2).owners("probe")[own:own+1]+";", "probe", own, "read", "events")
	h.check()
	for _, err := range h.failures {
		if text := err.Error(); !strings.Contains(text, c.node(1).flags["listen"]) && !strings.HasPrefix(text, "the node is stop") {
			t.Errorf("a call through a node that stayed failed: %v", err)
		}
	}
}
