//go:build unix

package cluster

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func beat(id string, skills ...string) client.Heartbeat {
	return client.Heartbeat{AgentInfo: client.AgentInfo{ID: id}, SkillNames: skills}
}

func (n *node) url() string { return "http://" + n.flags["listen"] }

// ownerOf gives the node with a system pool's container.
func (c *cluster) ownerOf(pool string) *node {
	return c.node(int(must(c.client(1).Pool(c.Context(), pool))(c).Placement[0].Node))
}

func TestAgentsRaceForTasksWhileTheHubIsKilled(t *testing.T) {
	c := processes(t, 3, flags{"registry-redeliver-after": "2s", "registry-health-scan": "500ms", "registry-task-ttl": "1h"})
	const agents, tasks = 50, 5000
	ctx, stop := context.WithCancel(c.Context())
	defer stop()
	var holders sync.Map
	var finished atomic.Int64
	var group errgroup.Group
	for i := range agents {
		via, self := c.client(1+i%3), beat(fmt.Sprint("agent-", i), "work")
		self.MaxTasks = new(1 + i%5)
		group.Go(func() error {
			for range tasks / agents {
				if _, err := via.Submit(ctx, client.TaskSpec{Skill: "work"}); err != nil {
					return err
				}
			}
			return nil
		})
		go func() {
			for ctx.Err() == nil {
				got, _ := via.Heartbeat(ctx, self, time.Second)
				for _, task := range got {
					// No agent goes stale here, so a task that one has seen must never reach another.
					if first, _ := holders.LoadOrStore(task.ID, self.ID); first != self.ID {
						c.Errorf("%s and %s both hold %s", first, self.ID, task.ID)
					}
					if via.UpdateTask(ctx, task.ID, client.TaskUpdate{Outcome: client.Outcome{State: client.TaskCompleted, Result: self.ID}, AgentID: self.ID}) == nil {
						finished.Add(1)
					}
				}
			}
		}()
	}
	testkit.Eventually(t, "a fifth are done", func() bool { return finished.Load() > tasks/5 })
	c.ownerOf("_tasks").crash()
	testkit.Check(t, group.Wait())
	var done []client.Task
	testkit.Eventually(t, "all are done", func() bool {
		if finished.Load() >= tasks {
			done, _ = c.client(1).Tasks(ctx, client.TaskCompleted, "", 0)
		}
		return len(done) >= tasks
	})
	for _, task := range must(c.client(1).Tasks(ctx, "", "", 0))(c) {
		if holder, _ := holders.Load(task.ID); holder != task.Result || task.Assignee != task.Result || len(done) != tasks {
			t.Fatalf("of %d tasks, %v held %+v", len(done), holder, task)
		}
	}
}

func TestAPoolsTasksTakeEffectOnceThroughKills(t *testing.T) {
	c := processes(t, 3, nil)
	c.node(1).deploy("counter", testkit.Plugin(t, "examples/counter"), client.PoolSpec{Containers: 1, Skills: []string{"add"}})
	var submitted atomic.Int64
	c.busy(4, func(via *client.Client, _, _ int) error {
		submitted.Add(1)
		_, err := via.Submit(c.Context(), client.TaskSpec{Skill: "add"})
		return err
	}, func() {
		for _, pool := range []string{"_tasks", "counter"} {
			before := submitted.Load()
			testkit.Eventually(t, "more are submitted", func() bool { return submitted.Load() > before+100 })
			victim := c.ownerOf(pool)
			victim.crash()
			c.node(1+victim.id%3).awaitRecovery(pool, victim.id)
			victim.start()
			c.awaitAllAlive()
		}
	})
	testkit.Eventually(t, "all are done", func() bool {
		done, _ := c.node(1).Tasks(c.Context(), client.TaskCompleted, "", 0)
		return len(done) == int(submitted.Load())
	})
	c.expect(fmt.Sprint(submitted.Load()), "counter", 0, "get", "")
}

func TestEveryNodeHasTheWholeRegistry(t *testing.T) {
	bothWays(t, 3, steady, func(c *cluster) {
		ctx := c.Context()
		lists := func(n *node, want string) {
			c.Helper()
			testkit.Eventually(c.T, "node lists "+want, func() bool {
				got := ""
				for _, a := range must(n.Agents(ctx, "", 0))(c) {
					got += a.ID + fmt.Sprint(a.Capabilities.Skills)
				}
				return got == want
			})
		}
		must(c.node(1).Heartbeat(ctx, beat("a", "x"), 0))(c)
		must(c.node(2).Heartbeat(ctx, beat("b", "y"), 0))(c)
		lists(c.node(3), "a[x]b[y]")
		testkit.Check(c.T, c.node(3).RemoveAgent(ctx, "a"))
		lists(c.node(1), "b[y]")
		c.node(3).stop()
		c.node(3).start()
		lists(c.node(3), "b[y]")

		id := must(c.client(1).Submit(ctx, client.TaskSpec{Skill: "y"}))(c)
		if got := must(c.node(3).Heartbeat(ctx, beat("b"), time.Minute))(c); len(got) != 1 || got[0].ID != id {
			c.Errorf("got %v", got)
		}

		entry := must(c.node(2).Pair(ctx, must(c.node(1).PairingCode(ctx))(c).Code, "pi"))(c)
		token := must(c.node(3).Decide(ctx, entry.ID, "approve"))(c).DeviceToken
		admin, old := testkit.Dial(c.T, c.node(1).url(), "token"), testkit.Dial(c.T, c.node(2).url(), token)
		device := testkit.Dial(c.T, c.node(3).url(), token)
		old.Expect("replaced")
		for _, pair := range [][2]testkit.Socket{{admin, device}, {device, admin}} {
			testkit.Eventually(c.T, "each knows the other", func() bool {
				pair[0].Say("register", "", "null")
				return strings.Contains(pair[0].Hear(), pair[1].PeerID)
			})
		}
		device.Say("offer", "admin", "1")
		admin.Expect("offer " + device.PeerID + " 1")
		admin.Say("answer", device.PeerID, "2")
		device.Expect("answer admin 2")
		must(c.node(1).Decide(ctx, entry.ID, "revoke"))(c)
		for _, n := range c.nodes {
			if status, _ := testkit.Ask(c.T, "POST "+n.url()+"/api/token", "", "x-device-token", token); status != 401 {
				c.Errorf("node %d answers a revoked device with %d", n.id, status)
			}
		}
		device.Expect("revoked")
		for i, want := range []client.Code{client.Invalid, client.Invalid, client.Invalid, client.Invalid, client.Overloaded} {
			_, err := c.node(1+i%3).Pair(ctx, "x", "eve")
			c.refused(err, want, "")
		}

		// Heartbeats need no quorum, even with a task waiting.
		must(c.client(1).Submit(ctx, client.TaskSpec{Skill: "z"}))(c)
		c.node(1).isolate()
		must(c.node(1).Heartbeat(ctx, beat("c", "z"), 0))(c)
		c.Heal()
		lists(c.node(2), "b[y]c[z]")
	})
}
