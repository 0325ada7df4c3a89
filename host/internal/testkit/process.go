package testkit

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
)

// Binary is the real meshhost program, in a package whose TestMain calls Main.
var Binary string

// Main builds Binary and runs the package's tests.
func Main(m *testing.M) int {
	dir, err := os.MkdirTemp("", "meshhost-test-")
	if err != nil {
		fmt.Println(err)
		return 1
	}
	defer os.RemoveAll(dir)
	Binary = filepath.Join(dir, "meshhost")
	build := exec.Command("go", "build", "-o", Binary, "./cmd/meshhost")
	build.Dir = Root()
	if text, err := build.CombinedOutput(); err != nil {
		fmt.Printf("building meshhost: %v\n%s", err, text)
		return 1
	}
	return m.Run()
}

// Command makes a command that runs in dir, finds Binary on its PATH, and is
// blind to the MESHHOST_ variables of whoever runs the tests. A node that it
// starts takes a free port.
func Command(dir, name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "MESHHOST_") }),
		"MESHHOST_LISTEN=127.0.0.1:0", "MESHHOST_PEER_LISTEN=127.0.0.1:0", "PATH="+filepath.Dir(Binary)+string(os.PathListSeparator)+os.Getenv("PATH"))
	return cmd
}

// Process is a running program, which is killed when the test ends.
type Process struct {
	*os.Process
	t      testing.TB
	exited chan struct{}
	err    error

	mu     sync.Mutex
	output bytes.Buffer
}

// Start starts a command.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = p, p
	Check(t, cmd.Start())
	p.Process = cmd.Process
	go func() {
		p.err = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(p.Crash)
	return p
}

func (p *Process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(data)
}

// Output gives all that the program has printed.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// Await waits for output that matches pattern, and gives its last group.
func (p *Process) Await(pattern string) string {
	p.t.Helper()
	var match []string
	expression := regexp.MustCompile(pattern)
	Eventually(p.t, "the program prints "+pattern, func() (exited bool) {
		select {
		case <-p.exited:
			exited = true
		default:
		}
		match = expression.FindStringSubmatch(p.Output())
		return exited || match != nil
	})
	if match == nil {
		p.t.Fatalf("the program ended (%v) without printing %s:\n%s", p.err, pattern, p.Output())
	}
	return match[len(match)-1]
}

// URL waits until a node runs, and gives its address.
func (p *Process) URL() string { return p.Await(`msg=running url=(\S+)\s`) }

// Exit waits for the program to end, and tells how it did.
func (p *Process) Exit() error {
	<-p.exited
	return p.err
}

// Crash is kill -9.
func (p *Process) Crash() {
	_ = p.Kill() // it may have ended already
	<-p.exited
}
