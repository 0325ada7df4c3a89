package host_test

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func impatient(t *testing.T) host.Config {
	return host.Config{Data: t.TempDir(), DrainTimeout: host.Duration(50 * time.Millisecond)}
}

// expectToClose fails if the node waits for a callback whose time limit is 10 minutes.
func (n node) expectToClose() {
	n.t.Helper()
	closed := make(chan error, 1)
	go func() { closed <- n.host.Close() }()
	testkit.Eventually(n.t, "the node has closed", func() bool { return len(closed) > 0 })
	testkit.Check(n.t, <-closed)
}

// Being cut off must not use up the message's only attempt.
func TestAStopCutsACallbackOffAndItsMessageIsDeliveredLater(t *testing.T) {
	t.Parallel()
	config := impatient(t)
	n, stall := start(t, config), testkit.NewStall(t)
	spec := stallingSpec(stall)
	spec.Subscribe = client.Channels{"stream:news"}
	spec.Retry = client.Retry{Attempts: 1}
	n.upload("greedy", wasmtest.FetchIn(abi.Message, stall.URL))
	n.pool("greedy", spec)
	_, err := n.Append(t.Context(), "news", []byte("hi"))
	testkit.Check(t, err)
	stall.AwaitWaiting(t, 1)
	n.expectToClose()

	stall.Release()
	n = start(t, config)
	testkit.Eventually(t, "the message is delivered", func() bool {
		return stall.Total.Load() == 2 && n.describe("greedy").Backlog.Messages == 0
	})
	if letters := n.describe("greedy").DeadLetters; letters != 0 {
		t.Errorf("it has %d dead letters", letters)
	}
}

func TestAStopCutsATaskOffAndItRunsAgain(t *testing.T) {
	t.Parallel()
	config := impatient(t)
	n := start(t, config)
	n.upload("greedy", wasmtest.Sleep(time.Hour))
	limits := client.Limits{Timeout: client.Duration(10 * time.Minute)}
	n.pool("greedy", client.PoolSpec{Module: "greedy", Containers: 1, Skills: []string{"nap"}, Limits: limits})
	n.submit(`{"skill":"nap"}`)
	testkit.Eventually(t, "the task runs", func() bool { return n.describe("greedy").Instances > 0 })
	n.expectToClose()

	n = start(t, config)
	testkit.Eventually(t, "the task runs again", func() bool { return n.describe("greedy").Instances > 0 })
}

func TestAStopCutsAPromotionOffAndItGoesThroughLater(t *testing.T) {
	t.Parallel()
	config := impatient(t)
	n, stall := start(t, config), testkit.NewStall(t)
	spec := stallingSpec(stall)
	spec.Containers = 2
	n.upload("greedy", wasmtest.Echo())
	n.pool("greedy", spec)
	call := func(container string) {
		_, err := n.Call(t.Context(), client.Call{Pool: "greedy", Method: "m", To: "direct_id:" + container})
		testkit.Check(t, err)
	}
	call("1")
	stall.Free.Store(1) // staging rehearses too
	stage := client.Stage{Percent: 50, Observe: client.Duration(time.Millisecond)}
	_, err := n.StageModule(t.Context(), "greedy", wasmtest.FetchIn(abi.Upgrade, stall.URL), stage)
	testkit.Check(t, err)
	call("0") // which is the staged container, and is new
	stall.AwaitWaiting(t, 1)
	n.expectToClose()

	stall.Release()
	n = start(t, config)
	testkit.Eventually(t, "the version is promoted", func() bool {
		call("0")
		m, _ := n.Module(t.Context(), "greedy")
		return m.Version == 2
	})
}

// The request is handed to the node's handler, so no closed connection can hide the answer.
func TestACallbackThatIsCutOffGivesItsCallerTheTrueCode(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		callback     abi.Callback
		method, path string
		want         client.Code
	}{
		{abi.Aggregate, http.MethodPost, "/v1/pools/greedy/call/m?to=broadcast", client.OutcomeUnknown},
		{abi.Init, http.MethodPut, "/v1/pools/greedy", client.Unavailable},
	} {
		t.Run(c.callback.String(), func(t *testing.T) {
			n, stall := start(t, impatient(t)), testkit.NewStall(t)
			n.upload("greedy", wasmtest.FetchIn(c.callback, stall.URL))
			spec, err := json.Marshal(stallingSpec(stall))
			testkit.Check(t, err)
			if c.method == http.MethodPost {
				n.pool("greedy", stallingSpec(stall))
			}
			request, reply := httptest.NewRequest(c.method, c.path, bytes.NewReader(spec)), httptest.NewRecorder()
			request.Header.Set("Authorization", "Bearer "+n.host.Token())
			var serving sync.WaitGroup
			serving.Go(func() { n.host.Handler().ServeHTTP(reply, request) })
			stall.AwaitWaiting(t, 1)
			n.expectToClose()
			serving.Wait()
			if answer := reply.Body.String(); !strings.Contains(answer, strconv.Quote(string(c.want))) {
				t.Errorf("the answer is %s", answer)
			}
		})
	}
}
