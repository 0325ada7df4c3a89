package cluster

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

const insideEnv = "CLUSTER_TEST_IN_NAMESPACE"

// TestDiscovery runs itself again in a new network namespace, so that no multicast leaves it.
func TestDiscovery(t *testing.T) {
	if os.Getenv(insideEnv) != "" {
		makeLAN(t)
		t.Run("joining", joinByDiscovery)
		t.Run("moving", findPeersThatMoved)
		t.Run("loopback", discoverOnLoopback)
		return
	}
	if testing.Short() {
		t.Skip("runs processes")
	}
	t.Parallel()
	needVethInANamespace(t)
	inside := inNewNamespace(os.Args[0], "-test.run", "^TestDiscovery$", "-test.v")
	inside.Env = append(os.Environ(), insideEnv+"=1")
	if output, err := inside.CombinedOutput(); err != nil || strings.Contains(string(output), "--- SKIP") {
		t.Fatalf("%v\n%s", err, output)
	}
}

func needVethInANamespace(t *testing.T) {
	testkit.NeedTools(t, "ip")
	output, err := inNewNamespace("ip", "link", "add", "lan", "type", "veth", "peer", "name", "far").CombinedOutput()
	// The kernel answers ENOSPC where user namespaces are limited to none.
	noNamespace := errors.Is(err, os.ErrPermission) || errors.Is(err, syscall.ENOSPC)
	noVeth := regexp.MustCompile("Unknown device type|Operation not (permitted|supported)").Match(output)
	if noNamespace || noVeth {
		testkit.Missing(t, "needs a network namespace with a veth pair: %v %s", err, output)
	}
	if err != nil {
		t.Fatalf("make a veth pair: %v %s", err, output)
	}
}

func inNewNamespace(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	return cmd
}

// makeLAN sets up an interface with an address for each node, and no default route.
func makeLAN(t *testing.T) {
	interfaces, err := net.Interfaces()
	testkit.Check(t, err)
	if slices.ContainsFunc(interfaces, func(i net.Interface) bool { return i.Flags&net.FlagUp != 0 }) {
		t.Fatalf("%s is set outside a new network namespace", insideEnv)
	}
	script := "link set lo up\nlink add lan type veth peer name far\nlink set lan up\nlink set far up\n"
	for id := range 9 {
		script += fmt.Sprintf("address add 192.0.2.%d/24 dev lan\n", id+1)
	}
	ip := exec.Command("ip", "-batch", "-")
	ip.Stdin = strings.NewReader(script)
	if output, err := ip.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
}

// alone gives an empty cluster whose test runs by itself, since all share one LAN.
func alone(t *testing.T) *cluster {
	return &cluster{T: t, Network: testkit.NewNetwork(t), flags: steady}
}

// onLAN makes the next node, which unless f says otherwise joins by mDNS.
func (c *cluster) onLAN(f flags) *node {
	all := flags{"peer-listen": fmt.Sprintf("192.0.2.%d:7701", len(c.nodes)+1), "advertise": "", "join": "mdns"}
	maps.Copy(all, f)
	return c.add(all)
}

func (n *node) run() *node {
	n.launch().URL()
	return n
}

func (n *node) wantMembers(want int) {
	n.c.Helper()
	if got := must(n.Cluster(n.c.Context()))(n.c).Nodes; len(got) != want {
		n.c.Fatalf("node %d has the members %+v; want %d", n.id, got, want)
	}
}

func joinByDiscovery(t *testing.T) {
	c := alone(t)
	stranger := c.onLAN(flags{"join": "", "mdns": "true", "cluster-secret": "another"})
	quiet := c.onLAN(flags{"join": ""}).run()
	first := c.onLAN(flags{"join": "", "mdns": "true"})
	second := c.onLAN(flags{"join-timeout": "1s"})
	second.failsToStart("mDNS found no node on lan")
	stranger.run()
	second.failsToStart("found 192.0.2.1:7701 and passed it over: wrong cluster secret")

	second.flags["join-timeout"] = "2m"
	second.launch()
	first.run()
	second.process.URL()
	c.onLAN(flags{"join": "192.0.2.9:7701,mdns"}).run().wantMembers(3)
	stranger.wantMembers(1)
	quiet.wantMembers(1)

	first.crash() // those that joined announce themselves too
	c.onLAN(nil).run().wantMembers(4)
	c.onLAN(flags{"join": "mdns,192.0.2.1:7701"}).failsToStart("can't join through 192.0.2.1:7701: wrong cluster secret")
}

func findPeersThatMoved(t *testing.T) {
	c := alone(t)
	first, second := c.onLAN(flags{"join": "", "mdns": "true"}).run(), c.onLAN(nil).run()
	first.deploy("tally", wasmtest.Tally(), client.PoolSpec{Containers: 2})
	c.expect("\x01\x00\x00\x00", "tally", 1, "m", "x")
	first.crash()
	second.crash()
	c.onLAN(flags{"data": second.flags["data"]}).run().crash() // nobody answers

	c.onLAN(flags{"join": "", "mdns": "true", "cluster-secret": "another"}).run()
	otherCluster := c.onLAN(flags{"join": "", "mdns": "true"}).run()
	second = c.onLAN(flags{"data": second.flags["data"]}).run()
	// This one does not search, and comes after the other's start.
	first = c.onLAN(flags{"data": first.flags["data"], "join": "", "mdns": "true"}).run()
	testkit.Eventually(t, "both new addresses are recorded", func() bool {
		nodes := must(first.Cluster(c.Context()))(c).Nodes
		return nodes[0].Address == first.flags["peer-listen"] && nodes[1].Address == second.flags["peer-listen"]
	})
	otherCluster.wantMembers(1)
	c.nodes = []*node{first, second}
	c.expect("\x02\x00\x00\x00", "tally", 1, "m", "x")
	second.stop()
}

func discoverOnLoopback(t *testing.T) {
	c := alone(t)
	first, second := c.add(flags{"mdns": "true"}), c.add(flags{"join": "mdns", "join-timeout": "1s"})
	second.failsToStart("this machine only")
	first.run()
	second.flags["join-timeout"] = "2m"
	second.run().wantMembers(2)
}
