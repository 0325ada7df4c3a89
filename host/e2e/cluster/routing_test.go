//go:build unix

package cluster

import (
	"fmt"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestEveryRoutingMode(t *testing.T) {
	c := processes(t, 3, flags{"probe-profile": "conservative", "neighbourhood": "2"})
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 9})
	call := func(method, to, body string) (string, error) {
		reply, err := c.node(2).Call(c.Context(), client.Call{Pool: "probe", Method: method, To: to, Key: "k", Body: []byte(body)})
		if method == "where" && reply.Results == nil && err == nil && string(reply.Body) != fmt.Sprintf("%d@%d", reply.Container, reply.Node) {
			t.Errorf("%s ran on %s, and the headers say %d@%d", to, reply.Body, reply.Container, reply.Node)
		}
		return strings.TrimSpace(string(reply.Body)), err
	}
	for _, step := range [][4]string{
		{"where", "local", "", "1@2"},
		{"where", "dynamic", "", "1@2"},
		{"where", "direct_id:5", "", "5@3"},
		{"where", "direct_hash:18446744073709551615", "", "6@1"},
		{"where", "physical:3", "", "2@3"},
		{"where", "range:7:2", "", `{"results":[{"container":7,"node":2,"output":"7@2"},{"container":8,"node":3,"output":"8@3"}]}`},
		{"odd", "range:2:2", "", `{"results":[{"container":2,"node":3,"error":{"code":"plugin_error","message":"even"}},{"container":3,"node":1,"output_base64":"/w=="}]}`},
		{"echo", "range:0:1", "", `{"results":[{"container":0,"node":1,"output":""}]}`},
		{"sum", "broadcast", "", "9"},
		{"sum", "range:3:4", "", "8"},
		{"hop", "dynamic", "direct_id:8", "8:1"},
		{"get", "local", "", "1"}, // the first hop's write was dropped
	} {
		if got, err := call(step[0], step[1], step[2]); got != step[3] {
			t.Errorf("%s to %s gave %s, %v; want %s", step[0], step[1], got, err, step[3])
		}
	}
	for _, bad := range []struct {
		to, body string
		code     client.Code
		text     string
	}{
		{"direct_id:9", "", client.Invalid, "no container 9"},
		{"range:8:2", "", client.Invalid, "goes past"},
		{"everywhere", "", client.Invalid, "write local"},
		{"physical:4", "", client.NotFound, "node 4"},
		{"", "direct_id:1", client.PluginError, "not made with ?to=dynamic"},
		{"dynamic", "dynamic", client.PluginError, "more than 8 times"},
		{"dynamic", "nowhere", client.PluginError, "can't be taken"},
	} {
		_, err := call("hop", bad.to, bad.body)
		c.refused(err, bad.code, bad.text)
	}
}

func TestAFanOutRunsOnceOnEachContainerThroughAFailure(t *testing.T) {
	c := processes(t, 3, patient)
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 12})
	done := make(chan client.Reply)
	go func() {
		reply, _ := c.node(1).Call(c.Context(), client.Call{Pool: "probe", Method: "nap", To: "broadcast", Body: []byte("1s")})
		done <- reply
	}()
	c.node(3).awaitLog("probe", "napping")
	c.node(3).crash()
	results := (<-done).Results
	for i, r := range results {
		if r.Container != i || r.Output == nil || *r.Output != "1" {
			t.Errorf("result %d is %+v", i, r)
		}
	}
	if reply := must(c.node(2).Call(c.Context(), client.Call{Pool: "probe", Method: "sum", To: "broadcast"}))(c); string(reply.Body) != "24" || len(results) != 12 {
		t.Errorf("%d results, and then a sum of %s", len(results), reply.Body)
	}
}

func TestACallWhoseReplyIsLostRunsOnce(t *testing.T) {
	c := processes(t, 3, steady)
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 3})
	done := make(chan error)
	go func() {
		_, err := c.node(2).Call(c.Context(), client.Call{Pool: "probe", Method: "nap", To: "direct_id:2", Body: []byte("500ms")})
		done <- err
	}()
	c.node(3).awaitLog("probe", "napping")
	c.Cut(3, 2)
	c.expect("1", "probe", 2, "get", "")
	must(c.node(3).Migrate(c.Context(), "probe", 2, 1))(c)
	testkit.Check(t, <-done)
	c.expect("1", "probe", 2, "get", "")
}
