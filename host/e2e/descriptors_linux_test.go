package e2e

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// crowd is more clients than the 256 descriptors that the nodes of these tests may open.
const crowd = 300

var patient = client.Limits{Timeout: client.Duration(5 * time.Minute)}

// startCramped starts a node with few descriptors and the pool probe.
func startCramped(t *testing.T, flags string) *service {
	s := startService(t, t.TempDir(), "ulimit -n 256 && exec NODE "+flags)
	s.deployProbe("probe", client.PoolSpec{Containers: 1})
	return s
}

// fillMemtables writes enough that the store has to open new files.
func (s *service) fillMemtables() {
	s.t.Helper()
	for i := range 300 {
		if _, err := s.call("probe", "put", fmt.Sprintf("%d=%030000d", i, i)); err != nil {
			s.t.Fatalf("write %d failed: %v\n%s", i, err, s.Output())
		}
	}
}

// dialCrowd opens connections that each send a request, in which # stands for a number. hangUp closes them.
func dialCrowd(t *testing.T, address, request string) (conns []net.Conn, hangUp func()) {
	hangUp = func() {
		for _, conn := range conns {
			_ = conn.Close() // perhaps for the second time
		}
	}
	t.Cleanup(hangUp)
	for i := range crowd {
		conn, err := net.Dial("tcp", strings.TrimPrefix(address, "http://"))
		testkit.Check(t, err)
		conns = append(conns, conn)
		_, _ = io.WriteString(conn, strings.ReplaceAll(request, "#", fmt.Sprintf("%03d", i))) // it may be turned away
	}
	return conns, hangUp
}

func TestWaitingClientsLeaveRoomForCallsAndTheStore(t *testing.T) {
	s := startCramped(t, "")
	const head = " HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer t\r\n"
	for name, request := range map[string]string{
		"agents":       "POST /api/hub/heartbeat?wait=30s" + head + "Content-Length: 19\r\n\r\n" + `{"agent_id":"a#"}`,
		"log readers":  "GET /v1/pools/probe/logs?wait=30s&after=1000000" + head + "\r\n",
		"live readers": "GET /v1/bus/messages" + head + "Accept: text/event-stream\r\n\r\n",
	} {
		conns, hangUp := dialCrowd(t, s.url, request)
		var told atomic.Int64
		for _, conn := range conns {
			go func() {
				response, err := http.ReadResponse(bufio.NewReader(conn), nil)
				if err != nil {
					return
				}
				defer response.Body.Close()
				text, _ := io.ReadAll(response.Body) // a live reader's ends as it hangs up
				if response.StatusCode == http.StatusTooManyRequests && strings.Contains(string(text), "256 open files") {
					told.Add(1)
				}
			}()
		}
		testkit.Eventually(t, "most of the "+name+" are told why they can't wait", func() bool {
			return told.Load() > crowd/2
		})
		testkit.Eventually(t, "a new client without privileges is served", func() bool {
			return s.statusOf("/v1/status") == http.StatusUnauthorized
		})
		s.fillMemtables()
		hangUp()
		testkit.Eventually(t, "a client can wait again", func() bool {
			_, err := s.Logs(t.Context(), "probe", 0, 1, time.Millisecond)
			return err == nil
		})
	}
	if agents, err := s.Agents(t.Context(), "", crowd); len(agents) <= crowd/2 {
		t.Errorf("only %d agents count as alive: %v", len(agents), err)
	}
	s.wantServing()
}

func TestOnePoolsLogReadersLeaveRoomForOthers(t *testing.T) {
	s := startCramped(t, "")
	_, err := s.PutPool(t.Context(), "greedy", client.PoolSpec{Module: "probe", Containers: 1})
	testkit.Check(t, err)
	token, err := s.CreateToken(t.Context(), client.TokenSpec{Name: "greedy", Scopes: []client.Scope{"read"}, Pools: []string{"greedy"}})
	testkit.Check(t, err)
	const waiters = 256 / 8 * 3
	refusals := make(chan string, waiters)
	for range waiters {
		go func() {
			reader, _ := client.New(client.Options{URL: s.url, Token: token.Secret, RetryFor: -1}) // the options are sound
			_, err := reader.Logs(t.Context(), "greedy", 1<<62, 1, 30*time.Second)
			refusals <- fmt.Sprint(err)
		}()
	}
	for range waiters / 2 {
		if refusal := <-refusals; !strings.Contains(refusal, "the pool has its share") {
			t.Fatalf("a reader past the share got %s", refusal)
		}
	}
	for range 20 {
		_, err := s.Logs(t.Context(), "probe", 0, 1, time.Millisecond)
		testkit.Check(t, err)
	}
}

func TestHealthChecksAndTheOperatorGetPastSilentClients(t *testing.T) {
	s := startCramped(t, "--client-timeout 10m")
	// The node keeps a connection that has carried a request for far longer than one that has not.
	_, hangUpIdle := dialCrowd(t, s.url, "GET /healthz HTTP/1.1\r\nHost: h\r\n\r\n")
	_, hangUpSilent := dialCrowd(t, s.url, "")
	s.Await("new clients are refused")
	for path, want := range map[string]int{
		"/healthz": http.StatusOK, "/readyz": http.StatusOK, "/v1/status": http.StatusTooManyRequests,
	} {
		if got := s.statusOf(path); got != want {
			t.Errorf("%s gave %d, want %d", path, got, want)
		}
	}
	if _, err := connect(t, s.url, -1).Status(t.Context()); err != nil {
		t.Errorf("the operator got %v", err)
	}
	plain := grpc.WithTransportCredentials(insecure.NewCredentials())
	conn, err := grpc.NewClient(strings.TrimPrefix(s.url, "http://"), plain)
	testkit.Check(t, err)
	defer conn.Close()
	checks := health.NewHealthClient(conn)
	_, err = checks.Check(t.Context(), &health.HealthCheckRequest{})
	testkit.Check(t, err)
	watch, err := checks.Watch(t.Context(), &health.HealthCheckRequest{})
	testkit.Check(t, err)
	if _, err := watch.Recv(); status.Code(err) != codes.ResourceExhausted {
		t.Errorf("a gRPC stream got %v", err)
	}
	s.fillMemtables()

	hangUpIdle()
	hangUpSilent()
	testkit.Eventually(t, "new clients are served", func() bool {
		return s.statusOf("/v1/status") == http.StatusUnauthorized
	})
	s.wantServing()
}

func TestStrangersOnThePeerPortLeaveRoomForTheStore(t *testing.T) {
	s := startCramped(t, "")
	dialCrowd(t, s.Await(`peers=(\S+)\n`), "")
	s.Await("too many handshakes")
	held, err := os.ReadDir(s.proc("fd"))
	testkit.Check(t, err)
	if len(held) > 128 {
		t.Errorf("the node holds %d descriptors", len(held))
	}
	s.fillMemtables()
	s.wantServing()
}

func TestPluginsRequestsLeaveRoomForOtherPoolsAndTheStore(t *testing.T) {
	var arrived, refused atomic.Int64
	answering, answer := context.WithCancel(t.Context())
	slow := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			arrived.Add(1)
			<-answering.Done()
		}
	}))
	defer slow.Close()
	s := startCramped(t, "")
	const calls = 80
	allow := client.Allow{HTTP: []string{slow.Listener.Addr().String()}}
	for name, containers := range map[string]int{"greedy": calls, "modest": 1} {
		spec := client.PoolSpec{Module: "probe", Containers: containers, Allow: allow, Limits: patient}
		_, err := s.PutPool(t.Context(), name, spec)
		testkit.Check(t, err)
	}
	var callers sync.WaitGroup
	defer callers.Wait()
	defer answer()
	for i := range calls {
		callers.Go(func() {
			call := client.Call{Pool: "greedy", Method: "fetch", Body: []byte("GET " + slow.URL + "/slow")}
			call.To = "direct_id:" + strconv.Itoa(i)
			reply, err := s.Call(t.Context(), call)
			if err != nil {
				t.Error(err)
			}
			if strings.HasPrefix(string(reply.Body), "refused") {
				refused.Add(1)
			}
		})
		testkit.Eventually(t, "the request arrives or is refused", func() bool {
			return arrived.Load()+refused.Load() > int64(i) || t.Failed()
		})
	}
	page, err := s.Logs(t.Context(), "greedy", 0, 1, 0)
	testkit.Check(t, err)
	if arrived.Load() == 0 || !strings.Contains(fmt.Sprint(page), "256 open files") {
		t.Errorf("%d requests arrived, and the log has %v", arrived.Load(), page)
	}
	if got, err := s.call("modest", "fetch", "GET "+slow.URL); !strings.HasPrefix(got, "200") {
		t.Errorf("another pool's request gave %q, %v", got, err)
	}
	s.fillMemtables()
}

func TestPluginsOpenFilesLeaveRoomForOtherPoolsClientsAndTheStore(t *testing.T) {
	folder := t.TempDir()
	write(t, filepath.Join(folder, "file"), "text")
	s := startCramped(t, "--folder-roots "+folder)
	const containers = 5 // which would hold 64 files each
	allow := client.Allow{Folders: map[string]string{"/data": folder}}
	spec := client.PoolSpec{Module: "probe", Containers: containers, Allow: allow, Limits: patient}
	_, err := s.PutPool(t.Context(), "reader", spec)
	testkit.Check(t, err)
	for i := range containers {
		call := client.Call{Pool: "reader", Method: "hold_files", Body: []byte("/data/file")}
		call.To = "direct_id:" + strconv.Itoa(i)
		reply, err := s.Call(t.Context(), call)
		testkit.Check(t, err)
		text := string(reply.Body)
		if !strings.Contains(text, "Too many open files") || i == 0 && !strings.HasPrefix(text, "32 ") {
			t.Errorf("container %d holds %s", i, text)
		}
	}
	_, err = s.PutPool(t.Context(), "modest", spec)
	testkit.Check(t, err)
	if got, err := s.call("modest", "hold_files", "/data/file"); !strings.HasPrefix(got, "16 ") {
		t.Errorf("another pool holds %q, %v", got, err)
	}
	if got := s.statusOf("/v1/status"); got != http.StatusUnauthorized {
		t.Errorf("a new client got %d", got)
	}
	s.fillMemtables()
	s.wantServing()
}
