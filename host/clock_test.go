package host_test

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/platform"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

const (
	day = 24 * time.Hour
	// followed is how long it takes a node to follow a jump and to look at its timers and jobs again.
	followed = clock.Patience + time.Minute + 10*time.Second
)

// jumpyNode is a node on simulated time, with a pool p of the probe and a job j that ticks each second.
type jumpyNode struct {
	node
	off *atomic.Int64
}

// unreachable is a listener that nobody connects to. A real one would keep simulated time from passing.
type unreachable struct {
	closed chan struct{}
	once   sync.Once
}

func (u *unreachable) Accept() (net.Conn, error) { <-u.closed; return nil, net.ErrClosed }
func (u *unreachable) Close() error              { u.once.Do(func() { close(u.closed) }); return nil }
func (u *unreachable) Addr() net.Addr            { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1} }

type direct struct{ http.Handler }

func (d direct) RoundTrip(request *http.Request) (*http.Response, error) {
	reply := httptest.NewRecorder()
	d.ServeHTTP(reply, request)
	return reply.Result(), nil
}

// withJumpyNode starts the node on a clock that is off by some amount.
func withJumpyNode(t *testing.T, off time.Duration, test func(*testing.T, jumpyNode)) {
	skipIfShort(t)
	probe := testkit.Probe(t)
	synctest.Test(t, func(t *testing.T) {
		h, err := host.New(host.Config{Token: "token"})
		testkit.Check(t, err)
		n := jumpyNode{node: node{host: h, t: t}, off: &atomic.Int64{}}
		n.off.Store(int64(off))
		testkit.Check(t, h.Start(platform.With(t.Context(), platform.Platform{
			Clock:  func() time.Time { return time.Now().Add(time.Duration(n.off.Load())) },
			Listen: func(string, string) (net.Listener, error) { return &unreachable{closed: make(chan struct{})}, nil },
		})))
		defer func() { testkit.Check(t, h.Close()) }()
		transport := &http.Client{Transport: direct{h.Handler()}}
		n.Client, err = client.New(client.Options{URL: "http://localhost", Token: "token", HTTPClient: transport})
		testkit.Check(t, err)
		n.upload("probe", probe)
		n.pool("p", client.PoolSpec{Module: "probe", Containers: 1})
		call := client.JobCall{Pool: "p", Method: "now"}
		n.job("j", client.JobSpec{Cron: "@every 1s", JobCall: call, Missed: "skip"})
		time.Sleep(2 * clock.Patience)
		test(t, n)
	})
}

// pass has the machine's clock be off by some amount from now on, and lets time go by.
func (n jumpyNode) pass(off, lasts time.Duration) {
	n.off.Store(int64(off))
	time.Sleep(lasts)
}

func (n jumpyNode) expectTicking() {
	n.t.Helper()
	before, err := n.Job(n.t.Context(), "j")
	testkit.Check(n.t, err)
	time.Sleep(10 * time.Second)
	after, err := n.Job(n.t.Context(), "j")
	testkit.Check(n.t, err)
	if runs := after.Runs - before.Runs; runs < 9 || runs > 11 {
		n.t.Errorf("the job ran %d times in 10 s, and is next due at %s", runs, after.NextRun)
	}
}

func (n jumpyNode) setTimer(name string, delay time.Duration, payload string) {
	n.t.Helper()
	n.expect("", "p", "timer", "", fmt.Sprint(name, " ", delay.Milliseconds(), " ", payload))
}

func (n jumpyNode) expectFired(want string) {
	n.t.Helper()
	entry, _ := n.StateValue(n.t.Context(), "p", 0, "inbox") // there is none until a timer has fired
	if string(entry.Bytes()) != want {
		n.t.Errorf("the timers that have fired are %q, want %q", entry.Bytes(), want)
	}
}

// ask sends a request as an agent does.
func (n jumpyNode) ask(method, path, key string) *httptest.ResponseRecorder {
	request, reply := httptest.NewRequest(method, "http://localhost"+path, nil), httptest.NewRecorder()
	request.Header.Set("Authorization", "Bearer "+key)
	request.Header.Set("x-api-key", key)
	n.host.Handler().ServeHTTP(reply, request)
	return reply
}

func TestABriefJumpOfTheClockChangesNothing(t *testing.T) {
	withJumpyNode(t, 0, func(t *testing.T, n jumpyNode) {
		ctx := t.Context()
		n.setTimer("later", time.Hour, "early")
		token, err := n.CreateToken(ctx, client.TokenSpec{Name: "t", Scopes: []client.Scope{"read"}, TTL: client.Duration(time.Hour)})
		testkit.Check(t, err)
		task, err := n.Submit(ctx, client.TaskSpec{Skill: "x"})
		testkit.Check(t, err)
		code, err := n.PairingCode(ctx)
		testkit.Check(t, err)
		_, err = n.Send(ctx, 1, "topic", []byte("kept"))
		testkit.Check(t, err)
		_, err = n.Append(ctx, "stream", []byte("kept"))
		testkit.Check(t, err)

		fired := ""
		for _, off := range []time.Duration{30 * day, -30 * day} {
			n.pass(off, 35*time.Second)
			n.expect(strconv.FormatInt(time.Now().Unix(), 10), "p", "now", "", "")
			n.setTimer("soon", 20*time.Second, "x")
			n.expectTicking()
			if reply := n.ask("GET", "/v1/status", token.Secret); reply.Code != http.StatusOK {
				t.Errorf("during the jump the token gets: %s", reply.Body)
			}
			n.pass(0, 5*time.Second)
			n.expectTicking()
			fired += "timer soon x;"
			n.expectFired(fired)
		}

		if got, err := n.Task(ctx, task); got.State != client.TaskPending {
			t.Errorf("the task is %q, %v", got.State, err)
		}
		if _, err := n.Pair(ctx, code.Code, "device"); err != nil {
			t.Errorf("the pairing code is refused: %v", err)
		}
		if messages, err := n.Messages(ctx, "topic", client.Read{}); len(messages) != 1 {
			t.Errorf("the inbox has %d messages, %v", len(messages), err)
		}
		if messages, err := n.ReadStream(ctx, "stream", client.Read{}); len(messages) != 1 {
			t.Errorf("the stream has %d messages, %v", len(messages), err)
		}
	})
}

func TestNothingWaitsForTheFutureAfterAJumpThatLasted(t *testing.T) {
	withJumpyNode(t, 3*day, func(t *testing.T, n jumpyNode) {
		n.expectTicking()
		session := field(n.ask("POST", "/api/token", "token").Body.String(), "token")
		// This timer is due at the true present. It fails, and is between two attempts as the node's time goes back.
		n.pass(0, clock.Patience-time.Second/2)
		n.setTimer("retried", -3*day, "poison")
		time.Sleep(1700 * time.Millisecond)
		n.expect("", "p", "put", "", "cured=1")
		time.Sleep(followed)
		n.expectFired("timer retried poison;")
		n.expectTicking()
		refusal := n.ask("GET", "/ws?token="+session, "").Body.String()
		if !strings.Contains(refusal, "a clock that was ahead") {
			t.Errorf("a JWT from the future gets: %s", refusal)
		}

		// With the node's time behind, a rollout's start and a stored reply's expiry are judged by another clock.
		n.pass(-3*day, followed)
		once := client.Call{Pool: "p", Method: "add", Key: "k", IdempotencyKey: "once"}
		for range 2 {
			if reply, err := n.Call(t.Context(), once); string(reply.Body) != "1" {
				t.Errorf("a call and its retry count to %s, %v", reply.Body, err)
			}
		}
		n.jobPool("echo", wasmtest.Echo())
		stage := client.Stage{Percent: 100, Observe: client.Duration(5 * time.Second)}
		_, err := n.StageModule(t.Context(), "echo", testkit.Variant(wasmtest.Echo(), "next"), stage)
		testkit.Check(t, err)
		n.expect("x", "echo", "any", "", "x")
		time.Sleep(10 * time.Second)
		if module, err := n.Module(t.Context(), "echo"); err != nil || module.Rollout.State != "promoted" {
			t.Errorf("the rollout is %+v, %v", module.Rollout, err)
		}
		for _, off := range []time.Duration{5 * day, 0} {
			n.pass(off, followed)
			n.expectTicking()
		}
	})
}
