//go:build unix

package upgrade

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

const (
	adminToken = "token"
	// patience bounds each wait. A healthy run needs a few seconds at most.
	patience = 2 * time.Minute
)

// commonFlags are given to the nodes of every version.
var commonFlags = []string{
	"--token=" + adminToken, "--cluster-secret=secret", fmt.Sprint("--data-groups=", firstGroups),
	"--rebalance-delay=1h", "--move-pause=1ms",
	// A node on a busy machine must not be taken for dead.
	"--probe-suspicion-timeout=10s",
	// Nothing may expire while the test runs.
	"--registry-stale-after=1h", "--registry-offline-after=2h", "--registry-task-ttl=1h", "--registry-code-ttl=1h",
	"--registry-pair-tries=100",
}

// cluster is some nodes that run as processes.
type cluster struct {
	*testing.T
	old     *release
	network *testkit.Network
	nodes   []*node
	began   time.Time
	// api knows every node, and retries what is safe to retry.
	api *client.Client
	// restored says that the cluster was made from a backup.
	restored bool
}

type node struct {
	*client.Client // of this node alone
	c              *cluster
	id             uint64
	url, data      string
	advertise      string
	flags          []string
	process        *testkit.Process
}

func newCluster(t *testing.T, old *release, size int) *cluster {
	c := &cluster{T: t, old: old, network: testkit.NewNetwork(t), began: time.Now()}
	for id := 1; id <= size; id++ {
		api, peer, advertise := c.network.Add(id)
		data := filepath.Join(t.TempDir(), "data")
		n := &node{c: c, id: uint64(id), url: "http://" + api, data: data, advertise: advertise}
		n.flags = []string{"--data", n.data, "--listen", api, "--peer-listen", peer, "--advertise", advertise}
		if id > 1 {
			n.flags = append(n.flags, "--join", c.nodes[0].advertise, "--join-timeout", patience.String())
		}
		n.Client = c.connect(patience, n)
		c.nodes = append(c.nodes, n)
	}
	c.api = c.connect(patience, c.nodes...)
	return c
}

// startReleasedCluster starts three nodes of the release, with each of its plugins loaded as a module.
func startReleasedCluster(t *testing.T, old *release) *cluster {
	c := newCluster(t, old, 3)
	first := c.nodes[0]
	first.launch(old.program())
	first.awaitReady()
	c.step("loading the released plugins")
	for name := range pluginSources {
		first.oldCLI("module", "load", name, old.plugin(name))
	}
	for _, n := range c.nodes[1:] {
		n.copyCompiledCode(first)
		format := must(os.ReadFile(filepath.Join(first.data, "FORMAT")))(c)
		testkit.Check(t, os.WriteFile(filepath.Join(n.data, "FORMAT"), format, 0o600))
		n.launch(old.program())
		n.awaitReady()
	}
	c.rebalance()
	return c
}

// restore makes a cluster of one node from a backup, with this code.
func (c *cluster) restore(backup string) *cluster {
	next := newCluster(c.T, c.old, 1)
	next.restored = true
	next.began = c.began
	n := next.nodes[0]
	run(c.T, testkit.Command(c.TempDir(), testkit.Binary, "restore", backup, "--data", n.data))
	n.copyCompiledCode(c.nodes[0])
	n.launch(testkit.Binary)
	n.awaitReady()
	return next
}

// copyCompiledCode spares a node compiling the plugins, which would take most of the test's time.
func (n *node) copyCompiledCode(from *node) {
	testkit.Check(n.c.T, os.MkdirAll(n.data, 0o700))
	testkit.Check(n.c.T, os.CopyFS(filepath.Join(n.data, "cache"), os.DirFS(filepath.Join(from.data, "cache"))))
}

func (c *cluster) connect(retryFor time.Duration, nodes ...*node) *client.Client {
	transport := &http.Transport{}
	c.Cleanup(transport.CloseIdleConnections)
	options := client.Options{Token: adminToken, RetryFor: retryFor, HTTPClient: &http.Client{Transport: transport}}
	for _, n := range nodes {
		options.URLs = append(options.URLs, n.url)
	}
	return must(client.New(options))(c)
}

func (n *node) launch(program string) {
	c := n.c
	args := slices.Concat([]string{"serve"}, commonFlags, n.flags)
	process := testkit.Start(c.T, testkit.Command(c.TempDir(), program, args...))
	c.Cleanup(func() {
		if c.Failed() {
			c.Logf("node %d at %s, running %s:\n%s", n.id, n.url, program, process.Output())
		}
	})
	n.process = process
}

// awaitReady waits as the manual tells an operator to.
func (n *node) awaitReady() {
	n.process.URL()
	n.c.eventually(fmt.Sprintf("node %d's readiness", n.id), func() error {
		return n.expectStatus(http.StatusOK, "GET /readyz")
	})
}

func (n *node) stop() {
	testkit.Check(n.c.T, n.process.Signal(syscall.SIGTERM))
	testkit.Check(n.c.T, n.process.Exit())
}

func (c *cluster) crash() {
	for _, n := range c.nodes {
		n.process.Crash()
	}
}

// rebalance returns once every node holds every group, and has its share of the containers.
func (c *cluster) rebalance() {
	first := c.nodes[0]
	c.eventually("the request to rebalance", func() error { return first.Rebalance(c.Context()) })
	c.eventually("rebalancing", func() error {
		layout, err := first.Layout(c.Context())
		if err != nil {
			return err
		}
		short := slices.ContainsFunc(layout.Groups, func(g client.Group) bool { return len(g.Voters) < len(c.nodes) })
		if short || !layout.Balanced {
			return fmt.Errorf("the layout is %+v", layout)
		}
		return nil
	})
}

// step logs how far the test has come, which tells in which state a later failure happened.
func (c *cluster) step(format string, args ...any) {
	c.Helper()
	c.Logf("%5.1fs %s", time.Since(c.began).Seconds(), fmt.Sprintf(format, args...))
}

// eventually repeats a check until it passes. If it never does, the test ends with its last error.
func (c *cluster) eventually(what string, check func() error) {
	c.Helper()
	deadline := time.Now().Add(patience)
	for {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			c.Fatalf("%s: %v", what, err)
		}
		time.Sleep(25 * time.Millisecond)
	}
}

// onEachNode waits until a check passes through each node in turn.
func (c *cluster) onEachNode(what string, check check) {
	c.Helper()
	for _, n := range c.nodes {
		c.eventually(fmt.Sprintf("%s, through node %d", what, n.id), func() error { return check(n) })
	}
}

func must[T any](value T, err error) func(*cluster) T {
	return func(c *cluster) T {
		c.Helper()
		testkit.Check(c.T, err)
		return value
	}
}
