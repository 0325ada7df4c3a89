package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// service is a node that a shell starts, so that a test can choose its limits and its streams.
type service struct {
	*testkit.Process
	*client.Client
	t    *testing.T
	data string
	url  string
}

// serviceCommand runs a shell line in which NODE stands for the node's command.
func serviceCommand(data, line string) *exec.Cmd {
	node := fmt.Sprintf("meshhost serve --token t --data %q", data)
	return testkit.Command("/", "bash", "-c", strings.Replace(line, "NODE", node, 1))
}

func startService(t *testing.T, data, line string) *service {
	t.Helper()
	return awaitService(t, data, serviceCommand(data, line))
}

// awaitService starts a node and waits until it is ready, without reading its log.
func awaitService(t *testing.T, data string, cmd *exec.Cmd) *service {
	t.Helper()
	s := &service{Process: testkit.Start(t, cmd), t: t, data: data}
	testkit.Eventually(t, "the node is ready", func() bool {
		if s.ended() {
			t.Fatalf("the node ended with %v:\n%s", s.Exit(), s.Output())
		}
		info, err := host.Inspect(data)
		testkit.Check(t, err)
		s.url = info.URL
		return s.url != "" && s.statusOf("/readyz") == http.StatusOK
	})
	s.Client = connect(t, s.url, -1)
	return s
}

func (s *service) ended() bool { return s.Signal(syscall.Signal(0)) != nil }

// statusOf gets a path on a new connection without a token. It gives 0 if nothing answers.
func (s *service) statusOf(path string) int {
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get(s.url + path)
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	return response.StatusCode
}

// deploy makes a pool and a module of the same name.
func (s *service) deploy(name string, wasm []byte, spec client.PoolSpec) {
	s.t.Helper()
	_, err := s.PutModule(s.t.Context(), name, wasm)
	testkit.Check(s.t, err)
	spec.Module = name
	_, err = s.PutPool(s.t.Context(), name, spec)
	testkit.Check(s.t, err)
}

// deployProbe is deploy for the probe plugin. Its compiled code is shared between the tests, since compiling would
// otherwise take most of their time.
func (s *service) deployProbe(name string, spec client.PoolSpec) {
	s.t.Helper()
	own, shared := filepath.Join(s.data, "cache"), filepath.Join(filepath.Dir(testkit.Binary), "probe-cache")
	_, err := os.Stat(shared)
	compiled := err == nil
	if compiled {
		testkit.Check(s.t, os.CopyFS(own, os.DirFS(shared)))
	}
	s.deploy(name, testkit.Probe(s.t), spec)
	if !compiled {
		testkit.Check(s.t, os.CopyFS(shared, os.DirFS(own)))
	}
}

func (s *service) call(pool, method, body string) (string, error) {
	reply, err := s.Call(s.t.Context(), client.Call{Pool: pool, Method: method, Body: []byte(body)})
	return string(reply.Body), err
}

// write makes a durable change that needs no plugin to be compiled, and that the node logs.
func (s *service) write(name string) error {
	_, err := s.CreateToken(s.t.Context(), client.TokenSpec{Name: name, Scopes: []client.Scope{"read"}})
	return err
}

// wantWritten checks that the node has what write made.
func (s *service) wantWritten(names ...string) {
	s.t.Helper()
	list, err := s.Tokens(s.t.Context())
	testkit.Check(s.t, err)
	found := map[string]bool{}
	for _, token := range list.Tokens {
		found[token.Name] = true
	}
	for _, name := range names {
		if !found[name] {
			s.t.Fatalf("the write %s was acknowledged, and is lost", name)
		}
	}
}

// wantServing checks that the node compiles, writes and runs plugins, and then stops cleanly when asked to.
func (s *service) wantServing() {
	s.t.Helper()
	s.deploy("echo", wasmtest.Echo(), client.PoolSpec{})
	if got, err := s.call("echo", "m", "hello"); got != "hello" {
		s.t.Fatalf("a call gave %q, %v", got, err)
	}
	testkit.Check(s.t, s.Signal(syscall.SIGTERM))
	testkit.Eventually(s.t, "the node stops", s.ended)
	if err := s.Exit(); err != nil {
		s.t.Fatalf("the node ended with %v:\n%s", err, s.Output())
	}
}

// wantStopped checks that the node stops by itself, with status 1 and the cause in its last message.
func (s *service) wantStopped(cause string) {
	s.t.Helper()
	testkit.Eventually(s.t, "the node stops", s.ended)
	err := s.Exit()
	_, last, _ := strings.Cut(s.Output(), "meshhost: ")
	if fmt.Sprint(err) != "exit status 1" || !strings.Contains(last, cause) {
		s.t.Fatalf("the node ended with %v; want status 1 and %q in:\n%s", err, cause, s.Output())
	}
}

// setLimit changes a soft limit of the running node.
func (s *service) setLimit(resource int, value uint64) {
	s.t.Helper()
	var limit unix.Rlimit
	testkit.Check(s.t, unix.Prlimit(s.Pid, resource, nil, &limit))
	limit.Cur = value
	testkit.Check(s.t, unix.Prlimit(s.Pid, resource, &limit, nil))
}

// proc gives the path of one of the node's files in /proc.
func (s *service) proc(name string) string { return filepath.Join("/proc", strconv.Itoa(s.Pid), name) }

// mountVolume mounts a volume in memory for the length of a test.
func mountVolume(t *testing.T, size string) string {
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size="+size); err != nil {
		testkit.Missing(t, "can't mount a small volume: %v", err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }) // the test may have done that
	return dir
}

// asUser has a command run as a user who has no other processes, since root is exempt from permissions and from the
// limit on processes. It gives the command's data folder.
func asUser(t *testing.T, line string) (data string, cmd *exec.Cmd) {
	if os.Getuid() != 0 {
		testkit.Missing(t, "only root can run a node as another user")
	}
	user := 1_000_000 + os.Getpid()
	dir, err := os.MkdirTemp("", "meshhost-user-")
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, os.RemoveAll(dir)) })
	testkit.Check(t, os.Chown(dir, user, user))
	testkit.Check(t, os.Link(testkit.Binary, filepath.Join(dir, "meshhost")))
	data = filepath.Join(dir, "data")
	cmd = serviceCommand(data, line)
	cmd.Env = append(cmd.Env, "PATH="+dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(user), Gid: uint32(user)}}
	return data, cmd
}
