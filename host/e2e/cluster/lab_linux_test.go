package cluster

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// volumeSize leaves room above the default min_free_disk.
const volumeSize = 512 << 20

// lab is a cluster whose nodes each have a network namespace, a firewall and a small
// volume. A bridge in the test's own namespace joins them.
type lab struct {
	*cluster
	// holders keep the namespaces, by node id, while the nodes come and go.
	holders map[int]*testkit.Process
}

// inLab makes a command that has namespaces of its own, for newLab, and whose processes all end with it.
func inLab(name string, args ...string) *exec.Cmd {
	cmd := inNewNamespace(name, args...)
	cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWPID
	cmd.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS // which, unlike the clone flag, also makes all mounts private
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	return cmd
}

func newLab(t *testing.T, size int, f flags) *lab {
	interfaces, err := net.Interfaces()
	testkit.Check(t, err)
	if os.Getpid() != 1 || slices.ContainsFunc(interfaces, func(i net.Interface) bool { return i.Flags&net.FlagUp != 0 }) {
		t.Fatalf("%s is set outside the test's own namespaces", insideEnv)
	}
	testkit.Check(t, unix.Mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""))
	feed(t, exec.Command("ip", "-batch", "-"), "link set lo up\nlink add name hub type bridge\naddress add 192.0.2.254/24 dev hub\nlink set hub up\n")
	l := &lab{&cluster{T: t, Network: testkit.NewNetwork(t), flags: f}, map[int]*testkit.Process{}}
	for id := 1; id <= size; id++ {
		holder := exec.Command("sleep", "infinity")
		holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
		l.holders[id] = testkit.Start(t, holder)
		feed(t, exec.Command("ip", "-batch", "-"), fmt.Sprintf("link add name port%d type veth peer name lan netns %d\nlink set port%[1]d master hub up\n", id, l.holders[id].Pid))
		feed(t, l.command(id, "ip", "-batch", "-"), "link set lo up\nlink set lan up\naddress add "+labAddress(id)+"/24 dev lan\n")
		feed(t, l.command(id, "nft", "-f", "-"), "add table ip chaos\nadd counter ip chaos dropped\nadd chain ip chaos input { type filter hook input priority 0; }\n")

		volume := t.TempDir()
		testkit.Check(t, unix.Mount("tmpfs", volume, "tmpfs", 0, fmt.Sprint("size=", volumeSize)))
		t.Cleanup(func() { testkit.Check(t, unix.Unmount(volume, unix.MNT_DETACH)) })
		own := flags{"data": filepath.Join(volume, "data"), "listen": labAddress(id) + ":7700", "peer-listen": labAddress(id) + ":7701"}
		own["advertise"] = own["peer-listen"]
		l.boot(l.add(own))
	}
	return l
}

func labAddress(id int) string { return fmt.Sprint("192.0.2.", id) }

// feed runs a command on a script, and gives what it printed.
func feed(t *testing.T, cmd *exec.Cmd, script string) string {
	t.Helper()
	cmd.Stdin = strings.NewReader(script)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v: %s", cmd, err, output)
	}
	return string(output)
}

// command makes one that runs in a node's network namespace.
func (l *lab) command(id int, args ...string) *exec.Cmd {
	return testkit.Command("/", "nsenter", append([]string{fmt.Sprintf("--net=/proc/%d/ns/net", l.holders[id].Pid)}, args...)...)
}

func (l *lab) boot(n *node) {
	args := []string{testkit.Binary, "serve"}
	for name, value := range n.flags {
		args = append(args, "--"+name+"="+value)
	}
	p := testkit.Start(l.T, l.command(n.id, args...))
	l.Cleanup(func() {
		if l.Failed() {
			l.Logf("node %d:\n%s", n.id, p.Output())
		}
	})
	n.process = p
	p.URL()
}

// deafen has a node drop every packet from some others. Clients still reach it.
func (l *lab) deafen(n *node, to ...*node) {
	var rules strings.Builder
	for _, other := range to {
		fmt.Fprintf(&rules, "add rule ip chaos input ip saddr %s counter name dropped drop\n", labAddress(other.id))
	}
	feed(l.T, l.command(n.id, "nft", "-f", "-"), rules.String())
}

// reconnect undoes deafen on all nodes, and gives the number of packets that they dropped.
func (l *lab) reconnect() (dropped int) {
	for _, n := range l.nodes {
		_, counter, _ := strings.Cut(feed(l.T, l.command(n.id, "nft", "reset", "counter", "ip", "chaos", "dropped"), ""), "packets ")
		feed(l.T, l.command(n.id, "nft", "flush", "chain", "ip", "chaos", "input"), "")
		var packets int
		must(fmt.Sscan(counter, &packets))(l.cluster)
		dropped += packets
	}
	return dropped
}

// fill takes all but so many bytes of a node's volume, as another program might.
func (l *lab) fill(n *node, leave int64) (free func()) {
	volume := filepath.Dir(n.flags["data"])
	file := must(os.CreateTemp(volume, "ballast"))(l.cluster)
	defer file.Close()
	var space unix.Statfs_t
	testkit.Check(l.T, unix.Statfs(volume, &space))
	testkit.Check(l.T, unix.Fallocate(int(file.Fd()), 0, 0, int64(space.Bavail)*int64(space.Bsize)-leave)) //nolint:unconvert // its type varies
	return func() { testkit.Check(l.T, os.Remove(file.Name())) }
}
