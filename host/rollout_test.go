package host_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestAStagedVersionIsPromotedOrRolledBack(t *testing.T) {
	skipIfShort(t)
	config := host.Config{Data: t.TempDir()}
	n := start(t, config)
	stage := func(name string, observe time.Duration) {
		t.Helper()
		_, err := n.StageModule(t.Context(), "probe", testkit.Variant(testkit.Probe(t), name), client.Stage{Percent: 30, Threshold: 20, Observe: client.Duration(observe)})
		testkit.Check(t, err)
	}
	call := func(pool string, container int, method string) string {
		reply, _ := n.Call(t.Context(), client.Call{Pool: pool, Method: method, To: fmt.Sprint("direct_id:", container)})
		_, version, _ := strings.Cut(string(reply.Body), " v")
		return version[:min(len(version), 1)]
	}
	runs := func(want string) {
		t.Helper()
		got := call("p", 0, "context") + call("p", 1, "context") + call("p", 2, "context") + call("p", 3, "context") + " " + call("pinned", 0, "context")
		if got != want {
			t.Fatalf("the containers run %s, not %s", got, want)
		}
	}
	await := func(state string, meanwhile func()) (m client.Module) {
		testkit.Eventually(t, "it is "+state, func() bool {
			meanwhile()
			m, _ = n.Module(t.Context(), "probe")
			return string(m.Rollout.State) == state
		})
		_, err := n.Promote(t.Context(), "probe")
		refused(t, err, client.Conflict, "no staged version")
		n.pool("p", client.PoolSpec{Module: "probe", Containers: 4}) // which changes nothing, and waits for the pool to load
		return m
	}
	_, err := n.StageModule(t.Context(), "probe", testkit.Probe(t), client.Stage{Percent: 50})
	refused(t, err, client.Conflict, "no version to fall back on")
	n.upload("probe", testkit.Probe(t))
	n.pool("p", client.PoolSpec{Module: "probe", Containers: 4})
	n.pool("pinned", client.PoolSpec{Module: "probe@1", Containers: 1})

	stage("second", time.Hour)
	for range 10 { // neither the old version's traps count, nor the new one's own errors
		call("p", 3, "panic")
		call("p", 0, "fail")
	}
	testkit.Check(t, n.host.Close())
	n = start(t, config)
	runs("2211 1")
	if m := await("rolled_back", func() { call("p", 0, "panic") }); !strings.Contains(m.Rollout.Reason, "trapped") {
		t.Errorf("got %+v", m.Rollout)
	}
	runs("1111 1")
	n.answers(200, `"actor":"rollout","action":"probe@2 rolled_back"`, n.host.Token(), "GET /v1/audit", "")

	stage("second", time.Millisecond)
	await("promoted", func() { call("p", 0, "context") })
	runs("3333 1")
	stage("third", time.Hour)
	runs("4433 1")
	_, err = n.Rollback(t.Context(), "probe")
	testkit.Check(t, err)
	runs("3333 1")
}
