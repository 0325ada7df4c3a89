//go:build unix

// Package e2e tests the real binary.
package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestMain(m *testing.M) { os.Exit(testkit.Main(m)) }

func meshhost(t *testing.T, dir string, args ...string) *testkit.Process {
	return testkit.Start(t, testkit.Command(dir, testkit.Binary, args...))
}

// ends runs meshhost to its end, and checks how that went and what it printed.
func ends(t *testing.T, dir string, succeeds bool, text string, args ...string) {
	t.Helper()
	p := meshhost(t, dir, args...)
	if err := p.Exit(); (err == nil) != succeeds || !strings.Contains(p.Output(), text) {
		t.Fatalf("meshhost %v ended with %v; want success=%v and %q in:\n%s", args, err, succeeds, text, p.Output())
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	testkit.Check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	testkit.Check(t, os.WriteFile(path, []byte(text), 0o600))
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	testkit.Check(t, err)
	return string(data)
}

func TestStatusStopAndSignals(t *testing.T) {
	dir := t.TempDir()
	pidFile := filepath.Join(dir, "meshhost-data", "meshhost.pid")
	for _, how := range []string{"stop", "interrupt", "kill"} {
		ends(t, dir, false, "stopped", "status")
		node := meshhost(t, dir, "serve")
		node.URL()
		ends(t, dir, true, "running", "status")
		if pid := strings.TrimSpace(read(t, pidFile)); pid != strconv.Itoa(node.Pid) {
			t.Fatalf("the PID file says %s for process %d", pid, node.Pid)
		}
		switch how {
		case "kill":
			node.Crash()
			ends(t, dir, false, "no node", "stop") // the stale PID file is not believed
			continue
		case "stop":
			ends(t, dir, true, "stopped", "stop")
		case "interrupt":
			testkit.Check(t, node.Signal(syscall.SIGINT))
		}
		testkit.Check(t, node.Exit())
		node.Await(`(?s)msg=starting.*msg=running.*msg=stopping.*msg=stopped`)
		if _, err := os.Stat(pidFile); err == nil {
			t.Fatalf("the PID file outlived %s", how)
		}
	}
	if info, err := os.Stat(filepath.Join(dir, "meshhost-data", "token")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the token file: %v, %v", info, err)
	}
}

func TestTermDrainsCallsUnderWay(t *testing.T) {
	dir := t.TempDir()
	node := meshhost(t, dir, "serve", "--drain-timeout", "1m")
	url := node.URL()
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "probe.wasm"), testkit.Probe(t), 0o600))
	shell(t, dir, "meshhost module load probe.wasm; meshhost pool create probe --timeout 1m")
	logs := meshhost(t, dir, "logs", "-f", "probe")
	call := meshhost(t, dir, "call", "probe", "nap", "5s")
	logs.Await("napping")
	testkit.Check(t, node.Signal(syscall.SIGTERM))
	testkit.Eventually(t, "the node is not ready", func() bool {
		response, err := http.Get(url + "/readyz")
		testkit.Check(t, err)
		defer response.Body.Close()
		return response.StatusCode == http.StatusServiceUnavailable
	})
	ends(t, dir, false, "stopping", "status")
	if err := errors.Join(call.Exit(), node.Exit()); err != nil || call.Output() != "1" {
		t.Fatalf("the draining call printed %q: %v", call.Output(), err)
	}
	meshhost(t, dir, "serve").URL()
	ends(t, dir, true, "1", "call", "probe", "get")
}

func TestCommandsNeitherGuessNorHalfApply(t *testing.T) {
	dir := checkout(t)
	kv := meshhost(t, dir, "dev", "examples/kv")
	if got := shell(t, dir, kv.Await(`(curl .*)\n`)); got != `{"names":[],"more":false}` {
		t.Errorf("the printed line gave %s", got)
	}
	for pool, want := range map[string]string{"{name: p, module: typo}": `no module "typo"`, "{name: P, module: m}": "can't name a pool"} {
		write(t, filepath.Join(dir, "a.yaml"), "modules: [{name: m, file: examples/counter}]\npools: ["+pool+"]")
		ends(t, dir, false, want, "apply", "-f", "a.yaml")
		ends(t, dir, false, "not_found", "module", "get", "m")
	}
	meshhost(t, dir, "serve", "--data", ".meshhost").URL()
	ends(t, dir, false, "several nodes", "pool", "delete", "kv")
}

func TestFailedStarts(t *testing.T) {
	dir := t.TempDir()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	defer taken.Close()
	ends(t, dir, false, "address already in use", "serve", "--listen", taken.Addr().String())

	node := meshhost(t, dir, "serve")
	node.URL()
	ends(t, dir, false, "locked", "serve")
	ends(t, dir, true, "stopped", "stop")

	listing := func() (all string) {
		testkit.Check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
			all += fmt.Sprintln(path, info.Size(), info.ModTime())
			return err
		}))
		return all
	}
	format := filepath.Join(dir, "meshhost-data", "FORMAT")
	write(t, format, "meshhost data format 999\n")
	before := listing()
	ends(t, dir, false, "newer", "serve")
	if after := listing(); after != before {
		t.Errorf("the refused folder changed from\n%s\nto\n%s", before, after)
	}

	write(t, filepath.Join(dir, "node.yaml"), "\nlisen: x\n")
	ends(t, dir, false, `line 2: unknown key "lisen"; did you mean "listen"?`, "serve", "--config", "node.yaml")
	ends(t, dir, false, "only wazero", "serve", "--memory", "--engine", "wasmtime")
}
