//go:build unix

package cluster

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestATraceFollowsACallAcrossNodesAndSends(t *testing.T) {
	const trace = "0af7651916cd43dd8448eb211c80319c"
	var mu sync.Mutex
	names, parents := map[string]string{"b7ad6b7169203331": "client"}, map[string]string{}
	sink := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var export collector.ExportTraceServiceRequest
		body, _ := io.ReadAll(r.Body)
		testkit.Check(t, proto.Unmarshal(body, &export))
		mu.Lock()
		defer mu.Unlock()
		for _, from := range export.GetResourceSpans() {
			for _, span := range from.GetScopeSpans()[0].GetSpans() {
				if id := fmt.Sprintf("%x", span.GetSpanId()); fmt.Sprintf("%x", span.GetTraceId()) == trace {
					names[id] = fmt.Sprint(span.GetName(), "@", from.GetResource().GetAttributes()[0].GetValue().GetIntValue())
					if state := span.GetTraceState(); state != "a=1,b=2" {
						t.Errorf("the span %s has the tracestate %q", names[id], state)
					}
					parents[id] = fmt.Sprintf("%x", span.GetParentSpanId())
				}
			}
		}
	}))
	t.Cleanup(sink.Close)
	c := processes(t, 3, flags{"probe-profile": "conservative", "trace-endpoint": sink.URL})
	c.node(1).deploy("accounts", testkit.Plugin(t, "examples/accounts"), client.PoolSpec{Containers: 3, Allow: client.Allow{Send: []string{"accounts"}}})
	keys := map[int]string{}
	for i := 0; len(keys) < 3; i++ {
		keys[must(c.node(1).Call(t.Context(), client.Call{Pool: "accounts", Method: "deposit", Key: fmt.Sprint(i), Body: []byte(`{"amount":9}`)}))(c).Node] = fmt.Sprint(i)
	}
	status, reply := testkit.Ask(t, "POST "+c.node(1).url()+"/v1/pools/accounts/call/transfer?key="+keys[2], `{"amount":1,"to":"`+keys[3]+`"}`,
		"Authorization", "Bearer token", "traceparent", "00-"+trace+"-b7ad6b7169203331-01", "tracestate", "a=1,b=2")
	if status != 200 {
		t.Fatal(reply)
	}
	var edges []string
	testkit.Eventually(t, "three spans have come", func() bool {
		mu.Lock()
		defer mu.Unlock()
		edges = nil
		for id, parent := range parents {
			edges = append(edges, names[parent]+" > "+names[id])
		}
		return len(edges) >= 3
	})
	if slices.Sort(edges); strings.Join(edges, ", ") != "call accounts@1 > run accounts@2, client > call accounts@1, run accounts@2 > run accounts@3" {
		t.Errorf("the spans are %q", edges)
	}
}

func TestOneNodeShowsTheWholeCluster(t *testing.T) {
	c := processes(t, 3, steady)
	n := c.node(1)
	n.deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 3})
	cli := func(args ...string) *testkit.Process {
		return testkit.Start(t, testkit.Command(t.TempDir(), testkit.Binary, append(args, "--url", n.url(), "--token", "token")...))
	}
	c.expect("", "probe", 1, "log", "before")
	following := cli("logs", "-f", "probe")
	following.Await(`node 2 .*before`)
	for container := range 3 {
		c.expect("", "probe", container, "log", "after")
		following.Await(fmt.Sprintf(`node %d .*\[%d\] after`, container+1, container))
	}
	if text := following.Output(); strings.Count(text, "] before") != 1 || strings.Count(text, "] after") != 3 {
		t.Errorf("it printed\n%s", text)
	}

	c.expect("", "probe", 2, "put", "count=1")
	cli("pool", "state", "probe").Await(`(?m)^2 +count`)
	cli("pool", "state", "probe", "2", "count").Await(`^1$`)
	_, _ = n.Call(t.Context(), client.Call{Pool: "probe", Method: "panic", To: "direct_id:0"})
	_, page := testkit.Ask(t, "GET "+n.url()+"/metrics", "", "Authorization", "Bearer token")
	if problems, err := promlint.New(strings.NewReader(page)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("%v, %v", problems, err)
	}
	for _, series := range []string{
		`calls_total{code="ok",pool="probe"} 5`, `calls_total{code="plugin_trap",pool="probe"} 1`, `call_seconds_count{pool="probe"} 6`, `traps_total{kind="trap",pool="probe"} 1`,
		`nodes{state="alive"} 3`, `raft_leader{group="0"}`, `sync_seconds_count`, `mailbox_calls{pool="probe"} 0`, `plugin_total{name="logged",pool="probe"} 1`,
	} {
		if !strings.Contains(page, "\nmeshhost_"+series) {
			t.Errorf("the metrics lack %s", series)
		}
	}
	if _, reply := testkit.Ask(t, "GET "+c.node(3).url()+"/v1/activity", "", "Authorization", "Bearer token"); !strings.Contains(reply, `"node":1,"generation":1,"pools":{"probe":{"count":6`) {
		t.Errorf("the activity is %s", reply)
	}
}
