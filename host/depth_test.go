package host_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// nestedJSON gives objects that are nested to a depth.
func nestedJSON(depth int) string {
	return strings.Repeat(`{"a":`, depth) + "1" + strings.Repeat("}", depth)
}

func TestEveryRouteHasTheSameDepth(t *testing.T) {
	t.Parallel()
	n := start(t, host.Config{})
	n.jobPool("echo", wasmtest.Echo())
	for route, body := range map[string]string{
		"POST /api/hub/tasks":       `{"skill":"s","payload":%s}`,
		"POST /api/registry/agents": `{"agent_id":"a","hostname":"h","extra":%s}`,
		"POST /v1/journal/events":   `{"timestamp":"2030-01-01T00:00:00Z","text":"t","metadata":%s}`,
		"PUT /v1/jobs/j":            `{"cron":"@yearly","pool":"echo","method":"m","input":%s}`,
		"PUT /v1/pools/echo":        `{"module":"echo","config":%s}`,
	} {
		method, path, _ := strings.Cut(route, " ")
		for _, depth := range []int{wire.MaxDepth, wire.MaxDepth + 1, 9998} {
			text := fmt.Sprintf(body, nestedJSON(depth-1))
			status, reply := n.raw(method, path, n.host.Token(), strings.NewReader(text))
			isRefused := status == http.StatusBadRequest && strings.Contains(reply, "nested more than 100 deep")
			if depth == wire.MaxDepth && status != http.StatusOK || depth > wire.MaxDepth && !isRefused {
				t.Errorf("%s at depth %d gave %d %.200s", route, depth, status, reply)
			}
		}
	}
	tasks, err := n.Tasks(t.Context(), "", "", 0)
	testkit.Check(t, err)
	if len(tasks) != 1 || string(tasks[0].Payload) != nestedJSON(wire.MaxDepth-1) {
		t.Errorf("the tasks are %.200v", tasks)
	}
}

func TestADeepSignalIsDroppedAndCounted(t *testing.T) {
	t.Parallel()
	n := start(t, host.Config{})
	socket := testkit.Dial(t, n.host.URL(), n.host.Token())
	socket.Say("offer", socket.PeerID, nestedJSON(wire.MaxDepth))
	socket.Say("answer", socket.PeerID, nestedJSON(wire.MaxDepth-1))
	socket.Expect("answer " + socket.PeerID + " " + nestedJSON(wire.MaxDepth-1))
	_, page := n.raw(http.MethodGet, "/metrics", n.host.Token(), nil)
	if !strings.Contains(page, `meshhost_refused_total{part="signal",reason="too_deep"} 1`) {
		t.Error("the metrics do not count it")
	}
}
