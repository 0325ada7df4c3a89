//go:build unix

// Package cluster tests several nodes together, as processes and in process, on a
// network that can be made to fail.
package cluster

import (
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestMain(m *testing.M) { os.Exit(testkit.Main(m)) }

type flags = map[string]string

var (
	// steady is for tests in which nobody dies, and patient for those in which only
	// one node should, however busy the machine is.
	steady  = flags{"probe-profile": "conservative"}
	patient = flags{"probe-suspicion-timeout": "3s"}
)

type cluster struct {
	*testing.T
	*testkit.Network
	inProcess bool
	flags     flags
	nodes     []*node
}

type node struct {
	*client.Client // of this node alone, without retries
	c              *cluster
	id             int
	flags          flags
	process        *testkit.Process
	embedded       *host.Node
}

func processes(t *testing.T, size int, f flags) *cluster {
	if testing.Short() {
		t.Skip("runs processes")
	}
	return grow(&cluster{T: t, flags: f}, size)
}

func grow(c *cluster, size int) *cluster {
	c.Parallel()
	c.Network = testkit.NewNetwork(c.T)
	for range size {
		c.add(nil).start()
	}
	return c
}

// bothWays runs a test on real processes and in process.
func bothWays(t *testing.T, size int, f flags, test func(*cluster)) {
	t.Parallel()
	t.Run("processes", func(t *testing.T) { test(processes(t, size, f)) })
	t.Run("in process", func(t *testing.T) { test(grow(&cluster{T: t, flags: f, inProcess: true}, size)) })
}

func (c *cluster) node(id int) *node { return c.nodes[id-1] }

// add makes the next node, which joins through the last, and does not start it.
func (c *cluster) add(extra flags) *node {
	n := &node{c: c, id: len(c.nodes) + 1}
	api, peer, advertise := c.Add(n.id)
	n.flags = flags{
		"data": filepath.Join(c.TempDir(), "data"), "listen": api, "peer-listen": peer, "advertise": advertise,
		"token": "token", "cluster-secret": "secret", "rebalance-delay": "1h", "label": fmt.Sprintf("zone=%c", 'a'+n.id-1),
	}
	if n.id > 1 {
		n.flags["join"], n.flags["join-timeout"] = c.node(n.id - 1).flags["advertise"], "2m"
	}
	for _, more := range []flags{c.flags, extra} {
		for name, value := range more {
			n.flags[name] = value
		}
	}
	n.Client = c.connect(-1, n)
	c.nodes = append(c.nodes, n)
	return n
}

func (c *cluster) connect(retryFor time.Duration, nodes ...*node) *client.Client {
	transport := &http.Transport{MaxIdleConnsPerHost: 16}
	c.Cleanup(transport.CloseIdleConnections)
	options := client.Options{Token: "token", RetryFor: retryFor, HTTPClient: &http.Client{Transport: transport}}
	for _, n := range nodes {
		options.URLs = append(options.URLs, n.flags["listen"])
	}
	made, err := client.New(options)
	testkit.Check(c.T, err)
	return made
}

// client gives one that knows every node, starting with that one, and retries.
func (c *cluster) client(first int) *client.Client {
	return c.connect(3*time.Minute, slices.Concat(c.nodes[first-1:], c.nodes[:first-1])...)
}

func (n *node) launch() *testkit.Process {
	args := []string{"serve"}
	for name, value := range n.flags {
		args = append(args, "--"+name+"="+value)
	}
	p := testkit.Start(n.c.T, testkit.Command(n.c.TempDir(), testkit.Binary, args...))
	n.c.Cleanup(func() {
		if n.c.Failed() {
			n.c.Logf("node %d:\n%s", n.id, p.Output())
		}
	})
	n.process = p
	return p
}

// compiled is a data folder with nothing but the compiled code of the Go guests,
// which would otherwise take most of these tests' time.
var compiled struct {
	sync.Once
	dir string
}

func (n *node) seedCache() {
	t := n.c.T
	compiled.Do(func() {
		compiled.dir = filepath.Join(filepath.Dir(testkit.Binary), "compiled")
		p := testkit.Start(t, testkit.Command(t.TempDir(), testkit.Binary, "serve", "--data", compiled.dir, "--token", "token"))
		c := must(client.New(client.Options{URL: p.URL(), Token: "token"}))(n.c)
		for _, wasm := range [][]byte{testkit.Probe(t), testkit.Plugin(t, "examples/placement"), testkit.Plugin(t, "examples/accounts")} {
			must(c.PutModule(t.Context(), "m", wasm))(n.c)
		}
		p.Crash()
	})
	if data := n.flags["data"]; os.Mkdir(data, 0o700) == nil {
		testkit.Check(t, exec.Command("cp", "-Rl", filepath.Join(compiled.dir, "FORMAT"), filepath.Join(compiled.dir, "cache"), data).Run())
	}
}

func (n *node) start() {
	if !testing.Short() {
		n.seedCache()
	}
	if !n.c.inProcess {
		n.launch().URL()
		return
	}
	settings := host.DefaultSettings()
	settings.DrainTimeout = host.Duration(2 * time.Second)
	testkit.Check(n.c.T, settings.Load("", func(string) string { return "" }, n.flags))
	settings.Logger = slog.New(slog.NewTextHandler(n.c.Output(), nil)).With("self", n.id)
	embedded, err := host.New(settings.Config)
	testkit.Check(n.c.T, err)
	n.c.Cleanup(func() { testkit.Check(n.c.T, embedded.Close()) })
	testkit.Check(n.c.T, embedded.Start(n.c.Context()))
	n.embedded = embedded
}

// crash ends a node without a word to the others. In process that takes cutting it
// off, so the network has to be healed before it starts again.
func (n *node) crash() {
	if !n.c.inProcess {
		n.process.Crash()
		return
	}
	n.isolate()
	n.stop()
}

func (n *node) stop() {
	if n.c.inProcess {
		testkit.Check(n.c.T, n.embedded.Close())
		return
	}
	testkit.Check(n.c.T, n.process.Signal(syscall.SIGTERM))
	testkit.Check(n.c.T, n.process.Exit())
}

func (n *node) isolate() {
	for _, other := range n.c.nodes {
		n.c.Cut(n.id, other.id)
		n.c.Cut(other.id, n.id)
	}
}

func must[T any](value T, err error) func(*cluster) T {
	return func(c *cluster) T {
		c.Helper()
		testkit.Check(c.T, err)
		return value
	}
}

// deploy loads a module and makes a pool of the same name.
func (n *node) deploy(name string, wasm []byte, spec client.PoolSpec) {
	n.c.Helper()
	must(n.PutModule(n.c.Context(), name, wasm))(n.c)
	spec.Module = name
	must(n.PutPool(n.c.Context(), name, spec))(n.c)
}

// owners gives each container's node, as one digit each.
func (n *node) owners(pool string) string {
	var owners strings.Builder
	described, _ := n.Pool(n.c.Context(), pool)
	for _, at := range described.Placement {
		fmt.Fprint(&owners, at.Node)
	}
	return owners.String()
}

func (n *node) awaitState(id int, state client.NodeState) {
	n.c.Helper()
	testkit.Eventually(n.c.T, fmt.Sprintf("node %d finds node %d %s", n.id, id, state), func() bool {
		seen, _ := n.Cluster(n.c.Context())
		return len(seen.Nodes) >= id && seen.Nodes[id-1].State == state
	})
}

func (n *node) awaitRecovery(pool string, dead int) {
	n.c.Helper()
	testkit.Eventually(n.c.T, fmt.Sprintf("node %d's containers are recovered", dead), func() bool {
		owners := n.owners(pool)
		return owners != "" && !strings.Contains(owners, fmt.Sprint(dead))
	})
}

func (n *node) awaitLog(pool, text string) {
	n.c.Helper()
	testkit.Eventually(n.c.T, fmt.Sprintf("node %d logs %q", n.id, text), func() bool {
		page, _ := n.Logs(n.c.Context(), pool, 0, 1000, 0)
		return slices.ContainsFunc(page.Lines, func(line client.LogLine) bool { return strings.Contains(line.Text, text) })
	})
}

func (c *cluster) awaitAllAlive() {
	c.Helper()
	for _, n := range c.nodes {
		for _, other := range c.nodes {
			n.awaitState(other.id, client.NodeAlive)
		}
	}
}

// expect makes a call that may be retried, on one container of a pool.
func (c *cluster) expect(want, pool string, container int, method, body string) {
	c.Helper()
	reply, err := c.client(1).Call(c.Context(), client.Call{Pool: pool, To: fmt.Sprint("direct_id:", container), Method: method, Body: []byte(body)})
	if string(reply.Body) != want || err != nil {
		c.Fatalf("%s(%s) on container %d of %s gave %.200q, %v; want %.200q", method, body, container, pool, reply.Body, err, want)
	}
}

func (c *cluster) refused(err error, code client.Code, text string) {
	c.Helper()
	if client.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		c.Errorf("got %s: %v; want %s with %q", client.CodeOf(err), err, code, text)
	}
}
