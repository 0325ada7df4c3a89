package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// bootScript turns the first process of new namespaces into systemd. Its root is a tmpfs with none of the machine's
// units, in which /usr, /sys and the kernel's settings are read-only, so that it can't change the machine.
const bootScript = `
mkdir root
mount -t tmpfs -o mode=755 tmpfs root
cd root
mkdir -p usr etc/systemd/system/service.d dev/pts dev/shm proc sys run tmp var/tmp var/lib work clone/examples/deploy old
ln -s usr/bin usr/sbin usr/lib usr/lib64 .
mount --bind -o ro /usr usr
mount -t tmpfs -o mode=755 tmpfs usr/local/bin
mount --bind .. work
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs run
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty dev
mount -t devpts -o newinstance devpts dev/pts
ln -s pts/ptmx dev/ptmx

echo root:x:0:0::/:/bin/sh > etc/passwd
echo root:x:0: > etc/group
printf '[Service]\nStandardOutput=append:/work/log\n' > etc/systemd/system/service.d/log.conf
for target in sysinit basic multi-user; do echo '[Unit]' > etc/systemd/system/$target.target; done
mkdir opt
cp "$BINARY" opt/meshhost
printf '#!/bin/sh\nexec "$@"\n' > opt/sudo
chmod +x opt/sudo
cp "$UNIT" clone/examples/deploy

pivot_root . old
umount -l /old
# systemd mounts credentials in a child namespace, and relies on that mount to propagate back.
mount --make-rshared /
exec setpriv --bounding-set -sys_boot,-sys_module,-sys_rawio,-sys_time \
  env -i container=test SYSTEMD_UNIT_PATH=/etc/systemd/system SYSTEMD_GENERATOR_PATH=/none \
  /lib/systemd/systemd --unit=multi-user.target
`

// systemdMachine is a running systemd with namespaces of its own. The folder dir is its /work.
type systemdMachine struct {
	t    *testing.T
	dir  string
	init *testkit.Process
}

// newCgroup makes a cgroup below the test's own, for the length of the test.
func newCgroup(t *testing.T) *os.File {
	mount := regexp.MustCompile(`(?m)^\S+ (\S+) cgroup2 `).FindStringSubmatch(read(t, "/proc/self/mounts"))
	own := regexp.MustCompile(`(?m)^0::(.*)`).FindStringSubmatch(read(t, "/proc/self/cgroup"))
	if mount == nil || own == nil {
		testkit.Missing(t, "needs a cgroup2 file system")
	}
	path, err := os.MkdirTemp(filepath.Join(mount[1], own[1]), "meshhost-test-")
	if err != nil {
		testkit.Missing(t, "can't make a cgroup: %v", err)
	}
	group, err := os.Open(path)
	testkit.Check(t, err)
	t.Cleanup(func() {
		testkit.Check(t, group.Close())
		var groups []string
		testkit.Check(t, filepath.WalkDir(path, func(name string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				groups = append(groups, name)
			}
			return err
		}))
		for _, name := range slices.Backward(groups) {
			testkit.Eventually(t, name+" can be removed", func() bool { return os.Remove(name) == nil })
		}
	})
	return group
}

func bootSystemd(t *testing.T) systemdMachine {
	testkit.NeedTools(t, "/lib/systemd/systemd", "mount", "nsenter", "openssl", "pivot_root", "setpriv")
	if os.Getuid() != 0 {
		testkit.Missing(t, "only root can boot systemd in namespaces")
	}
	m := systemdMachine{t: t, dir: withEcho(t)}
	write(t, filepath.Join(m.dir, "log"), "")
	cmd := testkit.Command(m.dir, "sh", "-ec", bootScript)
	unit := filepath.Join(testkit.Root(), "examples", "deploy", "meshhost.service")
	cmd.Env = append(cmd.Env, "BINARY="+testkit.Binary, "UNIT="+unit)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		UseCgroupFD: true,
		CgroupFD:    int(newCgroup(t).Fd()),
		Cloneflags:  syscall.CLONE_NEWPID | syscall.CLONE_NEWNET | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC,
		// Unlike the clone flag, unsharing the mounts also makes them private.
		Unshareflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWCGROUP,
		Setsid:       true,
		Pdeathsig:    syscall.SIGKILL,
	}
	m.init = testkit.Start(t, cmd)
	testkit.Eventually(t, "systemd has started", func() bool {
		if m.init.Signal(syscall.Signal(0)) != nil {
			t.Fatalf("the boot ended with %v:\n%s", m.init.Exit(), m.init.Output())
		}
		// Until the script has become systemd, its root may still be the real one.
		program, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", m.init.Pid))
		return filepath.Base(program) == "systemd" && m.command("systemctl is-active multi-user.target").Run() == nil
	})
	return m
}

func (m systemdMachine) command(script string) *exec.Cmd {
	return exec.Command("nsenter", "--target", strconv.Itoa(m.init.Pid), "--all",
		"env", "-i", "PATH=/opt:/usr/bin", "sh", "-ec", "cd /clone\n"+script)
}

func (m systemdMachine) log() string { return read(m.t, filepath.Join(m.dir, "log")) }

func (m systemdMachine) run(script string) string {
	m.t.Helper()
	output, err := m.command(script).CombinedOutput()
	if err != nil {
		m.t.Fatalf("%s: %v\n%s\nThe node's log:\n%s", script, err, output, m.log())
	}
	return string(output)
}

// start runs a script that starts the unit, and waits until the node's log has some text.
func (m systemdMachine) start(script, text string) {
	m.t.Helper()
	testkit.Check(m.t, os.Truncate(filepath.Join(m.dir, "log"), 0))
	m.run(script)
	testkit.Eventually(m.t, "the node runs or fails", func() bool {
		return strings.Contains(m.log(), "msg=running") || strings.Contains(m.log(), "meshhost: ")
	})
	if !strings.Contains(m.log(), text) {
		m.t.Fatalf("the node's log lacks %q:\n%s", text, m.log())
	}
}

// blockWith gives the shell block of a page that has some text.
func blockWith(t *testing.T, page, text string) string {
	all := blocks(t, page, "sh")
	index := slices.IndexFunc(all, func(block string) bool { return strings.Contains(block, text) })
	if index < 0 {
		t.Fatalf("%s has no block with %q", page, text)
	}
	return all[index]
}

// makeKeyFile gives the command with which the manual makes node.key.
func makeKeyFile(t *testing.T) string {
	line, _, _ := strings.Cut(blockWith(t, "docs/storage.md", "> node.key"), "\n")
	return line
}

func TestTheUnitUnderSystemd(t *testing.T) {
	const (
		stop        = "systemctl stop meshhost; systemctl reset-failed"
		start       = "systemctl start meshhost"
		credentials = "/run/credentials/meshhost.service/"
		secret      = "a-secret-in-the-store"
	)
	m := bootSystemd(t)
	serves := func(env string) {
		t.Helper()
		got := m.run("export MESHHOST_DATA=/var/lib/meshhost " + env + `
			meshhost module load /work/echo.wasm
			echo '{module: echo, config: {password: ` + secret + `}}' | meshhost pool create echo -f -
			meshhost call echo any hello`)
		if !strings.HasSuffix(strings.TrimSpace(got), "hello") {
			t.Fatalf("a call printed %q", got)
		}
	}
	storeIsReadable := func() bool { return m.command("grep -rq "+secret+" /var/lib/meshhost/store").Run() == nil }

	// With no credentials, the unit runs a node that does not encrypt.
	install, status, _ := strings.Cut(blockWith(t, "docs/deploy.md", "systemctl enable"), "--now meshhost\n")
	m.start(install+"--now meshhost", "msg=running")
	m.run(status)
	serves("")
	if !storeIsReadable() {
		t.Fatal("the search does not find the secret in a store that is not encrypted")
	}
	m.run(stop + "; rm -r /var/lib/private/meshhost")

	// The node's user can't read the key where it was made.
	m.run(makeKeyFile(t) + "; echo MESHHOST_KEY_FILE=/clone/node.key > /etc/meshhost.env")
	m.start(start, "/clone/node.key: permission denied")
	m.run(stop + "; rm /etc/meshhost.env")

	m.run(blockWith(t, "docs/deploy.md", "/etc/credstore"))
	m.start(start, "msg=running")
	serves("")
	if storeIsReadable() {
		t.Error("the store is not encrypted")
	}
	m.run(stop + "; rm /etc/credstore/meshhost.key")
	m.start(start, credentials+"meshhost.key: no such file")

	// The key comes by a drop-in, and the other three credentials from /etc/credstore.
	m.run(stop + `
		cd /etc/systemd/system
		mkdir meshhost.service.d
		printf '[Service]\nLoadCredential=meshhost.key:/clone/node.key\n' > meshhost.service.d/key.conf
		systemctl daemon-reload
		cd /etc/credstore
		umask 077
		openssl req -config /dev/null -x509 -newkey ed25519 -nodes -keyout meshhost.tls-key -out meshhost.tls-cert \
			-subj /CN=meshhost -addext subjectAltName=IP:127.0.0.1
		echo '{key_file: meshhost.key, tls: {cert: meshhost.tls-cert, key: meshhost.tls-key}}' > meshhost.yaml
		echo MESHHOST_CONFIG=` + credentials + `meshhost.yaml > /etc/meshhost.env`)
	m.start(start, "msg=running url=https://")
	got := m.run("meshhost call echo any again --data /var/lib/meshhost --ca /etc/credstore/meshhost.tls-cert")
	if strings.TrimSpace(got) != "again" {
		t.Errorf("a call over TLS printed %q", got)
	}
}
