package host_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func ms(n int) host.Duration { return host.Duration(time.Duration(n) * time.Millisecond) }

func (n node) token(name string, scope client.Scope, pools ...string) string {
	n.t.Helper()
	token, err := n.CreateToken(n.t.Context(), client.TokenSpec{Name: name, Scopes: []client.Scope{scope}, Pools: pools})
	testkit.Check(n.t, err)
	return token.Secret
}

// answers checks a reply's status, and that it has each of the parts of want between |.
func (n node) answers(status int, want, key, line, body string, headers ...string) string {
	n.t.Helper()
	if headers = append(headers, "x-api-key", key); !strings.Contains(line, " /api/") {
		headers = append(headers, "Authorization", "Bearer "+key)
	}
	code, reply := testkit.Ask(n.t, strings.Replace(line, " ", " "+n.host.URL(), 1), body, headers...)
	for part := range strings.SplitSeq(want, "|") {
		if code != status || !strings.Contains(reply, part) {
			n.t.Fatalf("%s %.100s gave %d %.600s; want %d with %s", line, body, code, reply, status, part)
		}
	}
	return reply
}

func field(reply, name string) string {
	var fields map[string]any
	_ = json.Unmarshal([]byte(reply), &fields)
	return fmt.Sprint(fields[name])
}

func (n node) submit(spec string) string {
	n.t.Helper()
	return field(n.answers(200, "task_id", n.host.Token(), "POST /api/hub/tasks", spec), "task_id")
}

func (n node) beat(key, agent, skills string) (ids string) {
	n.t.Helper()
	var work struct {
		Tasks []client.Task `json:"pending_tasks"`
	}
	reply := n.answers(200, `"status":"ok","pending_tasks":[`, key, "POST /api/hub/heartbeat", fmt.Sprintf(`{"agent_id":%q,"skill_names":[%s],"uptime_seconds":1.5}`, agent, skills))
	testkit.Check(n.t, json.Unmarshal([]byte(reply), &work))
	for _, task := range work.Tasks {
		ids += task.ID
	}
	return ids
}

func (n node) awaitTask(id string, state client.TaskState) (task client.Task) {
	n.t.Helper()
	testkit.Eventually(n.t, "the task is "+string(state), func() bool {
		task, _ = n.Task(n.t.Context(), id)
		return task.State == state
	})
	return task
}

func TestAgentsRegisterAndAreRouted(t *testing.T) {
	n := start(t, host.Config{Registry: host.Registry{ICEServers: []string{"stun:s", "turn:t"}, ICEUsername: "u"}})
	key := n.token("agents", "agent")
	n.answers(200, "[]", key, "GET /api/registry/agents", "")
	n.answers(200, `{"status":"ok"}`, key, "POST /api/registry/agents", "\uFEFF"+`{"agent_id":"a/b","hostname":"h","new":1,"capabilities":{"skills":["x","x"]}}`)
	n.answers(200, `"port":8000|"skills":["x"],"mcp_servers":[]|"health":"active"|"registered_at":"20`, key, "GET /api/registry/agents/a%2Fb", "")
	n.answers(200, "", key, "POST /api/hub/heartbeat", `{"agent_id":"a/b","status":"busy"}`)
	n.answers(200, `"hostname":"h"|"status":"busy"|"skills":["x"]`, key, "GET /api/registry/route?skill=x", "")
	n.beat(key, "c", `"x","y"`)
	n.beat(key, "d", `"x"`)
	routed := map[string]int{}
	for range 9 {
		routed[field(n.answers(200, "", key, "GET /api/registry/route?skill=x", ""), "agent_id")]++
	}
	if fmt.Sprint(routed) != "map[a/b:3 c:3 d:3]" {
		t.Errorf("routed to %v", routed)
	}
	if page, err := n.Agents(t.Context(), "a/b", 1); len(page) != 1 || page[0].ID != "c" {
		t.Errorf("got %v, %v", page, err)
	}
	n.answers(200, "ok", key, "DELETE /api/registry/agents/c", "")
	n.answers(404, `{"error":"not found"}`, key, "GET /api/registry/agents/c", "")
	n.answers(404, `{"error":"no agent found with skill","skill":"y"}`, key, "GET /api/registry/route?skill=y", "")
	n.answers(200, `"skills_count":1|"mesh_peers":[]|"mesh_edges":[]`, key, "GET /api/hub/network/topology", "")
	n.answers(200, `{"iceServers":[{"urls":["stun:s"]},{"urls":["turn:t"],"username":"u"}]}`, key, "GET /api/config", "")
	if _, err := n.Pool(t.Context(), "_tasks"); client.CodeOf(err) != client.NotFound {
		t.Errorf("heartbeats alone made the hub: %v", err)
	}
}

func TestBadRegistryRequestsNameTheirCause(t *testing.T) {
	n := start(t, host.Config{})
	task := "POST /api/hub/tasks/" + n.submit(`{"skill":"x"}`)
	for _, c := range []struct {
		status           int
		want, line, body string
	}{
		{400, "malformed", "POST /api/hub/heartbeat", `{"agent_id":`},
		{400, "agent_id is missing", "POST /api/hub/heartbeat", `{}`},
		{400, "skill_names must be a list", "POST /api/hub/heartbeat", `{"agent_id":"a","skill_names":"x"}`},
		{400, "control characters", "POST /api/hub/heartbeat", `{"agent_id":"a\u0000"}`},
		{400, "those of pools", "POST /api/hub/heartbeat", `{"agent_id":"pool:a"}`},
		{400, "max_tasks is -1", "POST /api/hub/heartbeat", `{"agent_id":"a","max_tasks":-1}`},
		{400, "wait is", "POST /api/hub/heartbeat?wait=1h", `{"agent_id":"a"}`},
		{413, "64KiB", "POST /api/hub/heartbeat", strings.Repeat(" ", 65<<10)},
		{400, "hostname is missing", "POST /api/registry/agents", `{"agent_id":"a"}`},
		{400, "port is 70000", "POST /api/registry/agents", `{"agent_id":"a","hostname":"h","port":70000}`},
		{400, "skill is missing", "GET /api/registry/route", ""},
		{400, "needs a skill or", "POST /api/hub/tasks", `{}`},
		{400, "ttl is -1", "POST /api/hub/tasks", `{"skill":"x","ttl":-1}`},
		{400, "ttl is 99999999999", "POST /api/hub/tasks", `{"skill":"x","ttl":99999999999}`},
		{400, "ttl must be a whole number", "POST /api/hub/tasks", `{"skill":"x","ttl":1e30}`},
		{400, "state is missing", task, `{}`},
		{400, `state is \"done\"`, task, `{"state":"done"}`},
		{409, "only a heartbeat", task, `{"state":"assigned"}`},
		{400, "state is", "GET /api/hub/tasks/all?state=done", ""},
		{400, "limit is", "GET /api/hub/tasks/all?limit=0", ""},
		{404, `{"error":"not found"}`, "POST /api/hub/tasks/nothing", `{"state":"failed"}`},
		{404, `{"error":"not found"}`, "GET /api/hub/tasks/" + strings.Repeat("x", 9000), ""},
		{404, "no pool", "POST /v1/pools/_tasks/call/list", "{}"},
		{403, "own services", "DELETE /v1/pools/_tasks", ""},
	} {
		n.answers(c.status, c.want, n.host.Token(), c.line, c.body)
	}
}

func TestAnOpenRegistryLeavesOnlySomeRoutesOpen(t *testing.T) {
	n := start(t, host.Config{Registry: host.Registry{Open: true}})
	id := field(n.answers(200, "", "", "POST /api/hub/tasks", `{"skill":"x"}`), "task_id")
	n.answers(200, "pending", "", "GET /api/hub/tasks/"+id, "")
	n.answers(200, "[]", "", "GET /api/registry/agents", "")
	n.answers(404, "no agent", "", "GET /api/registry/route?skill=x", "")
	for _, line := range []string{"POST /api/hub/tasks/" + id, "GET /api/hub/tasks/all", "POST /api/hub/heartbeat", "DELETE /api/registry/agents/a"} {
		n.answers(401, `{"error":"this needs a token`, "", line, "{}")
	}
}

func TestATaskHasOneAssigneeAndOneEnd(t *testing.T) {
	config := host.Config{Data: t.TempDir()}
	n := start(t, config)
	ada, bob := n.token("ada", "agent"), n.token("bob", "agent")
	open, targeted := n.submit(`{"skill":"x","payload":{"n":12345678901234567890}}`), n.submit(`{"skill":"x","target_agent_id":"bob"}`)
	if first, again, other := n.beat(ada, "ada", `"x"`), n.beat(ada, "ada", `"x"`), n.beat(bob, "bob", ""); first != open || again != "" || other != targeted {
		t.Fatalf("got %q, %q and %q", first, again, other)
	}
	n.answers(200, `"payload":{},"ttl":300|"state":"assigned","result":"","error":"","assigned_agent_id":"bob"`, ada, "GET /api/hub/tasks/"+targeted, "")
	n.answers(200, "ok", bob, "POST /api/hub/tasks/"+targeted, `{"state":"pending"}`)
	repeat := func() string {
		return n.answers(200, "", ada, "POST /api/hub/tasks", `{"skill":"z"}`, "Idempotency-Key", "once")
	}
	first := repeat()

	testkit.Check(t, n.host.Close())
	n = start(t, config)
	if n.beat(ada, "ada", `"x"`) != "" || n.beat(bob, "bob", "") != targeted || repeat() != first {
		t.Error("a restart changed who has what")
	}
	line, done := "POST /api/hub/tasks/"+open, `{"state":"completed","result":"42"}`
	n.answers(403, "only its assignee", bob, line, done)
	n.answers(403, "only its assignee", ada, line, `{"state":"failed","agent_id":"eve"}`)
	n.answers(200, "ok", ada, line, done)
	n.answers(200, "ok", ada, line, done)
	n.answers(409, "final", n.host.Token(), line, `{"state":"pending"}`)
	n.answers(200, "ok", n.host.Token(), "POST /api/hub/tasks/"+targeted, `{"state":"failed","error":"no"}`)
	n.answers(200, `{"n":12345678901234567890}|"result":"42"|"error":"no"`, ada, "GET /api/hub/tasks/all", "")
}

func TestTasksArePaged(t *testing.T) {
	n := start(t, host.Config{})
	var ids []string
	for range 1200 {
		id, err := n.Submit(t.Context(), client.TaskSpec{Skill: "x"})
		testkit.Check(t, err)
		ids = append(ids, id)
	}
	if got := n.beat(n.host.Token(), "a", `"x"`); got != strings.Join(ids[:100], "") {
		t.Errorf("a heartbeat took %d bytes of ids", len(got))
	}
	for query, want := range map[string][]string{"": ids, "limit=700&after=" + ids[9]: ids[10:710], "state=assigned": ids[:100], "last=3": ids[1197:], "state=failed": nil} {
		var tasks []struct{ ID string }
		testkit.Check(t, json.Unmarshal([]byte(n.answers(200, "[", n.host.Token(), "GET /api/hub/tasks/all?"+query, "")), &tasks))
		if got := strings.NewReplacer("{", "", "}", "").Replace(fmt.Sprint(tasks)); got != fmt.Sprint(want) {
			t.Errorf("%s gave %d tasks, not these %d", query, len(tasks), len(want))
		}
	}
}

func TestNoTaskIsStranded(t *testing.T) {
	t.Run("by a lost reply", func(t *testing.T) {
		n := start(t, host.Config{Registry: host.Registry{HealthScan: ms(20), RedeliverAfter: ms(50)}})
		key, confirmed, lost := n.host.Token(), n.submit(`{"skill":"x"}`), n.submit(`{"skill":"x"}`)
		n.beat(key, "ada", `"x"`)
		n.answers(200, "ok", key, "POST /api/hub/tasks/"+confirmed, `{"state":"assigned"}`)
		for range 3 {
			testkit.Eventually(t, "it comes again", func() bool {
				other, own := n.beat(key, "bob", `"x"`), n.beat(key, "ada", `"x"`)
				if other != "" || own != "" && own != lost {
					t.Fatalf("bob got %q and ada %q", other, own)
				}
				return own == lost
			})
		}
	})
	t.Run("by a silent agent", func(t *testing.T) {
		n := start(t, host.Config{Registry: host.Registry{HealthScan: ms(20), StaleAfter: ms(300), OfflineAfter: ms(400), AgentRetention: ms(100)}})
		ada, id := n.token("ada", "agent"), n.submit(`{"skill":"x"}`)
		n.beat(ada, "ada", `"x"`)
		testkit.Eventually(t, "another takes it", func() bool { return n.beat(n.host.Token(), "bob", `"x"`) == id })
		n.answers(403, "only its assignee", ada, "POST /api/hub/tasks/"+id, `{"state":"completed"}`)
		testkit.Eventually(t, "the agent is dropped", func() bool { _, err := n.Agent(t.Context(), "ada"); return client.CodeOf(err) == client.NotFound })
	})
	t.Run("for good", func(t *testing.T) {
		n := start(t, host.Config{Registry: host.Registry{TaskScan: ms(20), TaskRetention: ms(3000)}})
		lasting, id := n.submit(`{"skill":"y"}`), n.submit(`{"skill":"x","ttl":1}`)
		if task := n.awaitTask(id, client.TaskFailed); task.Error != "TTL expired" || n.beat(n.host.Token(), "a", `"x"`) != "" {
			t.Errorf("got %+v", task)
		}
		n.awaitTask(id, "")
		n.awaitTask(lasting, client.TaskPending)
	})
}

func TestLongPollsShareTasks(t *testing.T) {
	n := start(t, host.Config{})
	const agents = 20
	got := make(chan []client.Task)
	for i := range agents {
		go func() {
			tasks, _ := n.Heartbeat(t.Context(), client.Heartbeat{AgentInfo: client.AgentInfo{ID: fmt.Sprint(i)}, SkillNames: []string{"x"}, MaxTasks: new(1)}, time.Minute)
			got <- tasks
		}()
	}
	testkit.Eventually(t, "all wait", func() bool { all, _ := n.Agents(t.Context(), "", 0); return len(all) == agents })
	waiting := map[string]bool{}
	for range agents {
		waiting[n.submit(`{"skill":"x"}`)] = true
	}
	for range agents {
		tasks := <-got
		if len(tasks) != 1 || !waiting[tasks[0].ID] {
			t.Fatalf("a poll gave %v", tasks)
		}
		delete(waiting, tasks[0].ID)
	}
}

func TestPoolsTakeTasks(t *testing.T) {
	skipIfShort(t)
	n := start(t, host.Config{})
	early := n.submit(`{"skill":"add","payload":5,"key":"k"}`)
	n.upload("counter", testkit.Plugin(t, "examples/counter"))
	n.pool("tally", client.PoolSpec{Module: "counter", Skills: []string{"add"}})
	n.answers(200, `"agent_id":"pool:tally"|"health":"active"`, n.host.Token(), "GET /api/registry/route?skill=add", "")
	if task := n.awaitTask(early, client.TaskCompleted); task.Result != "5" || task.Assignee != "pool:tally" {
		t.Errorf("got %+v", task)
	}
	for spec, want := range map[string]string{`{"skill":"add","payload":"x"}`: `"x"`, `{"skill":"get","target_agent_id":"pool:tally"}`: "has no skill"} {
		if task := n.awaitTask(n.submit(spec), client.TaskFailed); !strings.Contains(task.Error, want) {
			t.Errorf("%s gave %+v", spec, task)
		}
	}
	var ids []string
	for range 100 {
		ids = append(ids, n.submit(`{"skill":"add","key":"k"}`))
	}
	for _, id := range ids {
		n.awaitTask(id, client.TaskCompleted)
	}
	n.expect("105", "tally", "get", "k", "")
	n.pool("tally", client.PoolSpec{Module: "counter"})
	n.answers(404, "no agent", n.host.Token(), "GET /api/registry/route?skill=add", "")
}
