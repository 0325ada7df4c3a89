//go:build unix

// Package upgrade tests that a cluster of an earlier release can be upgraded to this code.
//
// To cover another release, add it to releasedCommits. To cover another kind of data, add it to
// kinds, and to workloads if it should also be written during the upgrade.
package upgrade

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// releasedCommits has each commit that users may be running.
var releasedCommits = []string{
	"a98d1ef85c1839d6cff25b740429a87472be602a",
}

func TestMain(m *testing.M) { os.Exit(testkit.Main(m)) }

func TestAReleasedClusterIsUpgradedUnderLoad(t *testing.T) {
	if testing.Short() {
		t.Skip("builds earlier releases and runs processes")
	}
	for _, commit := range releasedCommits {
		t.Run(commit[:7], func(t *testing.T) { upgradeFrom(t, buildRelease(t, commit)) })
	}
}

func upgradeFrom(t *testing.T, old *release) {
	c := startReleasedCluster(t, old)
	data := fillAll(c)
	c.step("checking the released cluster")
	data.check(c, survivesUpgrade)
	backupBefore := filepath.Join(t.TempDir(), "before")
	c.nodes[0].oldCLI("backup", backupBefore)

	load := startLoad(c)
	for i, n := range c.nodes {
		load.awaitProgress()
		c.step("upgrading node %d", n.id)
		n.stop()
		load.awaitProgress()
		n.launch(testkit.Binary)
		n.awaitReady()
		// The node gave its containers away when it stopped, and gets none back by itself.
		c.rebalance()
		load.awaitProgress()
		data.check(c, survivesUpgrade)
		if i+1 < len(c.nodes) {
			whileMixed(c, c.nodes[:i+1], c.nodes[i+1:])
		}
	}
	onceUpgraded(c)
	load.awaitProgress()
	load.stop()
	load.check(c, survivesUpgrade)
	backupAfter := filepath.Join(t.TempDir(), "after")
	c.nodes[0].oldCLI("backup", backupAfter)
	expectBackupRefused(c, backupAfter)

	c.step("restarting the whole cluster")
	c.crash()
	for _, n := range c.nodes {
		expectNewFormat(n)
		n.launch(testkit.Binary)
	}
	for _, n := range c.nodes {
		n.awaitReady()
	}
	afterRestart(c)
	data.check(c, survivesRestart)
	load.check(c, survivesRestart)
	data.resume(c, survivesRestart)
	c.crash()

	c.step("restoring the released cluster's backup")
	restored := c.restore(backupBefore)
	data.check(restored, survivesRestore)
	data.resume(restored, survivesRestore)
	restored.crash()

	c.step("restoring the backup that the released CLI took of the upgraded cluster")
	restored = c.restore(backupAfter)
	data.check(restored, survivesRestore)
	load.check(restored, survivesRestore)
	expectPoolsCarriedOver(restored)
	c.step("done")
}

// whileMixed has the checks for a cluster that runs both versions. It is called under load, after
// each node but the last has been upgraded.
func whileMixed(c *cluster, upgraded, released []*node) {
	c.step("checking a cluster with %d upgraded and %d released nodes", len(upgraded), len(released))
	c.expectUpgraded(len(upgraded))
	expectOldProtocol(upgraded[0])
	expectArgumentsRefused(upgraded[0], released[0])
	// The nodes of each version must apply the changes that the other version proposes.
	deployWithOldCLI(upgraded[0], fmt.Sprint("through-new-", len(upgraded)))
	deployWithOldCLI(released[0], fmt.Sprint("through-old-", len(upgraded)))
}

// onceUpgraded has the checks for a cluster whose last node has just been upgraded. It is called under load.
func onceUpgraded(c *cluster) {
	c.step("checking the upgraded cluster")
	c.expectUpgraded(len(c.nodes))
	expectNewProtocol(c)
	expectPoolsCarriedOver(c)
	deployWithOldCLI(c.nodes[0], "upgraded")
	readWithOldCLI(c.nodes[1])
}

// afterRestart has the checks for the upgraded cluster after all its nodes were killed and started again.
func afterRestart(c *cluster) {
	c.expectUpgraded(len(c.nodes))
}

// expectUpgraded waits until all nodes agree that the first count of them run this code, and the
// rest the release. Each must own containers, or its version would be tested only as a follower.
func (c *cluster) expectUpgraded(count int) {
	c.onEachNode("the members' versions", func(n *node) error {
		seen, err := n.Cluster(c.Context())
		if err != nil {
			return err
		}
		if len(seen.Nodes) != len(c.nodes) {
			return fmt.Errorf("the members are %+v", seen.Nodes)
		}
		for i, member := range seen.Nodes {
			upgraded := member.Release != c.old.commit
			if upgraded != (i < count) || member.State != client.NodeAlive || member.Containers == 0 {
				return fmt.Errorf("with %d nodes upgraded, one is %+v", count, member)
			}
		}
		return nil
	})
}
