//go:build unix

package cluster

import (
	"bytes"
	"cmp"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func (n *node) failsToStart(text string) {
	n.c.Helper()
	if p := n.launch(); p.Exit() == nil || !strings.Contains(p.Output(), text) {
		n.c.Errorf("want a failure with %q, and got:\n%s", text, p.Output())
	}
}

func (n *node) copyData() string {
	dir := filepath.Join(n.c.TempDir(), "copy")
	testkit.Check(n.c.T, exec.Command("cp", "-R", n.flags["data"], dir).Run())
	return dir
}

func TestStrangersAreRefusedByNameAndChangeNothing(t *testing.T) {
	c := processes(t, 3, steady)
	c.node(1).deploy("tally", wasmtest.Tally(), client.PoolSpec{})
	before := must(c.node(1).Cluster(c.Context()))(c)
	door := c.node(1).flags["advertise"]
	stranger := func(f flags) *node {
		f["join"] = cmp.Or(f["join"], door)
		return c.add(f)
	}
	stranger(flags{"cluster-secret": "guess"}).failsToStart("wrong cluster secret")
	stranger(flags{"cluster-secret": ""}).failsToStart("cluster secret is missing")
	nobody := c.add(nil) // which is never started
	stranger(flags{"join": nobody.flags["peer-listen"], "join-timeout": "200ms"}).failsToStart("can't join through " + nobody.flags["peer-listen"])
	stranger(flags{"join": c.node(1).flags["listen"], "join-timeout": "200ms"}).failsToStart("no TLS 1.3 handshake")
	stranger(flags{"advertise": nobody.flags["peer-listen"]}).failsToStart("set --advertise")
	stranger(flags{"advertise": c.node(2).flags["advertise"]}).failsToStart("another node answers there")

	other := c.add(flags{"join": ""})
	other.start()
	other.deploy("tally", wasmtest.Tally(), client.PoolSpec{})
	other.stop()
	other.flags["join"] = door
	other.failsToStart("belongs to another cluster")
	other.flags["join"] = ""
	other.start()
	if status := must(other.Status(c.Context()))(c); status.Pools != 1 || status.Generation != 2 {
		t.Errorf("the refused node is now %+v", status)
	}

	for _, garbage := range [][]byte{[]byte("GET / HTTP/1.1\r\n\r\n"), bytes.Repeat([]byte{0xff}, 1<<20), {0x16, 3, 3, 0xff, 0xff}} {
		conn := must(net.Dial("tcp", c.node(1).flags["peer-listen"]))(c)
		_, _ = conn.Write(garbage) // the node may hang up first
		_, _ = io.Copy(io.Discard, conn)
		conn.Close()
	}
	c.node(1).process.Await(`(?s)(refused a peer[^\n]*no TLS 1.3 handshake.*){3}`)
	after := must(c.node(1).Cluster(c.Context()))(c)
	if len(after.Nodes) != 3 || after.Nodes[2].Address != before.Nodes[2].Address {
		t.Errorf("the cluster went from %+v to %+v", before, after)
	}
	must(c.node(1).Call(c.Context(), client.Call{Pool: "tally", Method: "m", To: "broadcast", Body: []byte("x")}))(c)
}

func TestACopiedDataFolderIsRefused(t *testing.T) {
	c := processes(t, 3, steady)
	original := c.node(3)
	original.stop()
	twin := c.add(flags{"data": original.copyData(), "join": ""})
	original.start()
	testkit.Eventually(t, "the original is ready", original.ready)
	twin.failsToStart("is a copy")
	original.stop()
	for range 2 {
		twin.failsToStart("another copy of this data folder")
	}
	original.start()
	testkit.Eventually(t, "the original is ready again", original.ready)
}

func TestNodesComeBackAtOtherAddresses(t *testing.T) {
	c := processes(t, 2, steady)
	c.node(1).deploy("tally", wasmtest.Tally(), client.PoolSpec{Containers: 2})
	c.expect("\x01\x00\x00\x00", "tally", 1, "m", "x")
	c.node(1).crash()
	c.node(2).crash()
	first, second := c.add(flags{"data": c.node(1).flags["data"], "join": ""}), c.add(flags{"data": c.node(2).flags["data"]})
	first.start()
	second.start()
	c.expect("\x02\x00\x00\x00", "tally", 1, "m", "x")
	testkit.Eventually(t, "the new address is recorded", func() bool {
		return must(first.Cluster(c.Context()))(c).Nodes[1].Address == second.flags["advertise"]
	})
}

func TestGeneratedSecretsAreKeptPrivate(t *testing.T) {
	c := processes(t, 1, flags{"cluster-secret": ""})
	path := filepath.Join(c.node(1).flags["data"], "cluster-secret")
	secret := must(c.node(1).ClusterSecret(c.Context()))(c)
	if mode := must(os.Stat(path))(c).Mode(); mode != 0o600 || string(must(os.ReadFile(path))(c)) != secret+"\n" || strings.Contains(c.node(1).process.Output(), secret) {
		t.Errorf("the secret's file has mode %s, or another secret, or the log shows it", mode)
	}
}

func TestDemo(t *testing.T) {
	c := processes(t, 0, nil)
	out := string(must(testkit.Command(t.TempDir(), testkit.Binary, "demo").CombinedOutput())(c))
	for _, want := range []string{"kill -9", "dead [0]", "answers again", "exact"} {
		if !strings.Contains(out, want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
}
