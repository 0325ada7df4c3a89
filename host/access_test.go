package host_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// policy says who may use which routes, by the first pattern that fits. It is written
// apart from the server's table so that a slip in either shows. Admins may use all.
var policy = [][2]string{
	{`^GET /(healthz|readyz|ui/.*)?$|^POST /api/pairing/pair|^GET /api/pairing/.*/status|^GET /ws`, "open"},
	{`^GET /openapi.json|^GET /api/registry/route|^GET /api/hub/tasks/\{`, "deploy call read agent"},
	{`^POST /api/hub/tasks$`, "call agent"},
	{`^GET /api/(registry|hub)`, "deploy read agent"},
	{`^\w+ /api/(registry|hub|token|config|pairing/generate-code)`, "agent"},
	{`/api/|/debug/|/v1/(tokens|audit|backup)|/secret|/migrate|^(POST|DELETE) /v1/(cluster|bus/(outbox|dead))|^DELETE /v1/streams|^PUT /v1/trust|/rebuild`, ""},
	{`^DELETE /v1/journal/events|^PUT /v1/journal/retention`, ""},
	{`^GET `, "deploy read"},
	{`/call/|/batch|^POST /v1/(bus|streams|journal/events)`, "call"},
	{`/v1/(modules|pools|jobs|journal)`, "deploy"},
}

func (n node) routes() (lines []string) {
	var description struct{ Paths map[string]map[string]any }
	testkit.Check(n.t, json.Unmarshal([]byte(n.answers(200, "openapi", n.host.Token(), "GET /openapi.json", "")), &description))
	for path, methods := range description.Paths {
		for method := range methods {
			lines = append(lines, strings.ToUpper(method)+" "+path)
		}
	}
	slices.Sort(lines)
	return lines
}

func TestEveryRouteRefusesAMissingOrWeakToken(t *testing.T) {
	n := start(t, host.Config{})
	tokens := map[string]string{"none": "", "wrong": "mh_wrong"}
	for _, scope := range []client.Scope{"deploy", "call", "read", "agent"} {
		tokens[string(scope)] = n.token(string(scope), scope)
	}
	tied, err := n.CreateToken(t.Context(), client.TokenSpec{Name: "tied", Scopes: []client.Scope{"deploy", "call"}, Pools: []string{"other"}})
	testkit.Check(t, err)
	forAnyPool := regexp.MustCompile(`^GET /(openapi.json|v1/(status|modules|pools|cron/preview))$|/v1/jobs`)
	routes := n.routes()
	for _, route := range routes {
		i := slices.IndexFunc(policy, func(rule [2]string) bool { return regexp.MustCompile(rule[0]).MatchString(route) })
		if i < 0 {
			t.Fatalf("the policy says nothing of %s", route)
		} else if policy[i][1] == "open" {
			continue
		}
		line := strings.Replace(regexp.MustCompile(`\{\w+\}`).ReplaceAllString(route, "0"), " ", " "+n.host.URL(), 1)
		ask := func(token string) int {
			status, _ := testkit.Ask(t, line, "", map[bool][]string{true: {"Authorization", "Bearer " + token}}[token != ""]...)
			return status
		}
		for name, token := range tokens {
			want, status := 403, ask(token)
			if name == "none" || name == "wrong" {
				want = 401
			}
			if allowed := strings.Contains(policy[i][1], name); allowed && (status == 401 || status == 403 || status == 500) || !allowed && status != want {
				t.Errorf("%s answers the token %s with %d", route, name, status)
			}
		}
		if status := ask(tied.Secret); (status == 403) == forAnyPool.MatchString(route) {
			t.Errorf("%s answers a token of another pool with %d", route, status)
		}
	}
	if len(routes) < 80 {
		t.Errorf("only %d routes were walked", len(routes))
	}
}

func TestATiedTokenStaysWithinItsPools(t *testing.T) {
	n := start(t, host.Config{})
	n.upload("shared", wasmtest.Echo())
	n.upload("team-base", wasmtest.Echo())
	n.pool("other", client.PoolSpec{Module: "team-base"})
	deploy, call := n.token("ci", "deploy", "team-*"), n.token("app", "call", "team-*")
	n.answers(200, "", deploy, "PUT /v1/modules/team-a", string(wasmtest.Echo()))
	n.answers(200, "", deploy, "PUT /v1/pools/team-a", `{"module":"team-a"}`)
	n.answers(200, "hello", call, "POST /v1/pools/team-a/call/m", "hello")
	n.answers(403, "only for the pools team-*", deploy, "PUT /v1/modules/team-base", string(wasmtest.Echo()))
	n.answers(403, "only for the pools", deploy, "PUT /v1/pools/team-a", `{"module":"shared"}`)
	n.answers(403, "only for the pools", deploy, "PUT /v1/jobs/j", `{"cron":"@daily","pool":"other","method":"m"}`)
	for _, reach := range []string{`"allow":{"send":["other"]}`, `"allow":{"journal":true}`, `"subscribe":["*"]`, `"skills":["x"]`} {
		n.answers(403, "can't change allow", deploy, "PUT /v1/pools/team-a", `{"module":"team-a",`+reach+`}`)
	}
	n.answers(200, "hello", call, "POST /v1/pools/%74eam-a/call/m", "hello")
	n.answers(400, `team-/x`, deploy, "PUT /v1/modules/team-%2Fx", string(wasmtest.Echo()))
	if list := n.answers(200, "team-a", deploy, "GET /v1/pools", ""); strings.Contains(list, "other") {
		t.Errorf("it lists %s", list)
	}
}

func TestTokensEndAndChangesAreAudited(t *testing.T) {
	n := start(t, host.Config{})
	root, ops := n.host.Token(), n.token("ops", "admin")
	for body, want := range map[string]string{
		`{"name":"a"}`: "scopes must", `{"name":"a","scopes":["root"]}`: "scopes must", `{"name":"A b","scopes":["read"]}`: "can't name a token",
		`{"name":"a","scopes":["admin"],"pools":["p"]}`: "whole cluster", `{"name":"a","scopes":["read"],"pool":["p"]}`: "unknown field",
	} {
		n.answers(400, want, root, "POST /v1/tokens", body)
	}
	n.answers(409, "taken", root, "POST /v1/tokens", `{"name":"ops","scopes":["read"]}`)
	brief := field(n.answers(200, "", ops, "POST /v1/tokens", `{"name":"brief","scopes":["read"],"ttl":"1ms"}`), "token")
	time.Sleep(2 * time.Millisecond)
	n.answers(401, "expired", brief, "GET /v1/status", "")
	n.answers(200, "", ops, "PUT /v1/modules/m", string(wasmtest.Echo()))
	n.answers(404, "", ops, "DELETE /v1/pools/p", "")
	testkit.Check(t, n.RevokeToken(t.Context(), "ops"))
	n.answers(401, "revoked", ops, "GET /v1/status", "")

	trail, err := n.Audit(t.Context(), "", 4)
	got := ""
	for _, e := range trail.Entries {
		got += fmt.Sprintf("%d %s %s %s %.17s\n", e.Seq, e.Actor, e.Action, e.Outcome, e.Detail)
	}
	if got != "8 ops POST /v1/tokens ok brief [read] []\n9 ops PUT /v1/modules/m ok version 1, sha256\n10 ops DELETE /v1/pools/p not_found \n11 admin DELETE /v1/tokens/ops ok \n" {
		t.Errorf("the trail ends with\n%s%v", got, err)
	}
	if all := n.answers(200, `"seq":1,`, root, "GET /v1/audit?after=0", "") + n.answers(200, "brief", root, "GET /v1/tokens", ""); strings.Contains(all, "mh_") {
		t.Errorf("a secret shows in %s", all)
	}
}
