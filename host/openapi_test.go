package host_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// tour has a request for each route that changes something or needs a query, in an order
// in which they succeed. The other routes are asked at the line "rest". {field} is from
// an earlier reply, and a status in front is one that it must fail with.
const tour = `PUT /v1/modules/{x} {wasm}
PUT /v1/pools/{x} {"module":"x","containers":2,"config":{"a":"b"},"limits":{"timeout":"1s"},"subscribe":["t"],"allow":{"send":["x"]}}
PUT /v1/modules/{x}?stage=50 {wasm2}
POST /v1/modules/{x}/promote
POST /v1/modules/{x}/rollback
POST /v1/pools/{x}/call/{x} body
POST /v1/pools/{x}/call/{x}?to=broadcast body
POST /v1/pools/{x}/batch {"calls":[{"method":"m","body":"b"}]}
POST /v1/pools/{x}/containers/{0}/migrate {"node":1}
POST /v1/tokens {"name":"x","scopes":["read"],"pools":["x"],"ttl":"1h"}
PUT /v1/trust {"keys":[]}
POST /v1/bus/send {"to":1,"topic":"t","body":"b"}
504 POST /v1/bus/request {"to":1,"topic":"t","body":"b","timeout":"1ms"}
404 POST /v1/bus/reply {"id":"{id}","body":"b"}
POST /v1/bus/outbox/retry
404 POST /v1/bus/dead/{x}/retry
404 DELETE /v1/bus/dead/{x}
POST /v1/streams/{x}/messages {"body":"b"}
POST /api/token
POST /api/registry/agents {"agent_id":"x","hostname":"h"}
POST /api/hub/tasks {"skill":"s","payload":{"a":1}}
POST /api/hub/heartbeat {"agent_id":"x","skill_names":["s"]}
GET /api/registry/route?skill=s
POST /api/hub/tasks/{task_id} {"state":"completed","result":"r"}
GET /api/hub/tasks/{task_id}
POST /api/pairing/generate-code
POST /api/pairing/pair {"code":"{code}","agent_name":"a"}
GET /api/pairing/pending
POST /api/pairing/{id}/approve
GET /api/pairing/{id}/status
409 POST /api/pairing/{id}/reject
POST /api/pairing/{id}/revoke
401 GET /ws
PUT /v1/jobs/{x} {"cron":"@daily","pool":"x","method":"m"}
POST /v1/jobs/{x}/run
POST /v1/jobs/{x}/pause
POST /v1/jobs/{x}/resume
GET /v1/cron/preview?cron=@daily
POST /v1/journal/events [{"event_id":"x","session_id":"s","timestamp":"2024-01-15T09:00:00Z","text":"Some words."}]
POST /v1/journal/rollup
GET /v1/journal/toc/{toc:day:2024-01-15}
GET /v1/journal/search?q=words
POST /v1/journal/outbox/retry
POST /v1/journal/rebuild {}
PUT /v1/journal/summarizer {"pool":""}
PUT /v1/journal/retention {"max_age":"0s"}
DELETE /v1/journal/events?event_id=absent
GET /v1/pools/{x}/containers/{0}/state
GET /debug/pprof/{heap}
POST /v1/backup
POST /v1/cluster/rebalance
POST /v1/cluster/groups {"data_groups":9}
409 POST /v1/cluster/nodes/{1}/drain
DELETE /v1/cluster/nodes/{1}/drain
409 DELETE /v1/cluster/nodes/{1}
409 POST /v1/cluster/nodes/{1}/lost
rest
DELETE /api/registry/agents/{x}
DELETE /v1/jobs/{x}
DELETE /v1/tokens/{x}
DELETE /v1/pools/{x}
DELETE /v1/modules/{x}`

func TestTheDescriptionFitsEveryRouteAndReply(t *testing.T) {
	openapi3filter.RegisterBodyDecoder("text/html", openapi3filter.PlainBodyDecoder)
	n := start(t, host.Config{})
	api, err := openapi3.NewLoader().LoadFromData([]byte(n.answers(200, "", n.host.Token(), "GET /openapi.json", "")))
	testkit.Check(t, err)
	testkit.Check(t, api.Validate(t.Context()))
	for _, schema := range api.Components.Schemas { // so that a field which it leaves out shows
		schema.Value.AdditionalProperties.Has = new(false)
	}
	parameter := regexp.MustCompile(`\{[\w:-]+\}`)
	shape := func(line string) string {
		return parameter.ReplaceAllString(regexp.MustCompile(`[A-Z]+ /[^ ?]*`).FindString(line), "{}")
	}
	routes, rest := map[string]string{}, ""
	for _, route := range n.routes() {
		routes[shape(route)] = route
		if !slices.ContainsFunc(strings.Split(tour, "\n"), func(line string) bool { return shape(line) == shape(route) }) && !strings.Contains(route, "/ui/") {
			rest += parameter.ReplaceAllString(route, "{x}") + "\n"
		}
	}
	known := map[string]string{"wasm": string(wasmtest.Marker()), "wasm2": string(testkit.Variant(wasmtest.Marker(), "2"))}
	for line := range strings.SplitSeq(strings.Replace(tour, "rest\n", rest, 1), "\n") {
		method, path, _ := strings.Cut(routes[shape(line)], " ")
		failure, sent, _ := strings.Cut(line, method+" ")
		target, body, _ := strings.Cut(parameter.ReplaceAllStringFunc(sent, func(name string) string {
			if name = strings.Trim(name, "{}"); known[name] != "" {
				return known[name]
			}
			return name
		}), " ")
		if strings.Contains(path, "/call/") {
			body = strings.Repeat("\x00", 8) + string(abi.Marshal(&abi.Outgoing{}))
		}
		request, reply := httptest.NewRequest(method, target, strings.NewReader(body)), httptest.NewRecorder()
		request.Header.Set("Authorization", "Bearer "+n.host.Token())
		request.Header.Set("X-Pairing-Secret", known["pairing_secret"])
		n.host.Handler().ServeHTTP(reply, request)
		if status := reply.Result().Status[:4]; failure != "" && status != failure || failure == "" && status[0] != '2' {
			t.Errorf("%s gave %s%s", line, status, reply.Body)
			continue
		}
		for _, name := range []string{"id", "task_id", "code", "pairing_secret"} {
			if value := field(reply.Body.String(), name); value != "<nil>" {
				known[name] = value
			}
		}
		operation := api.Paths.Value(path).GetOperation(method)
		if operation.OperationID == "" || len(operation.Tags) != 1 { // Validate has seen that no id is repeated
			t.Errorf("%s has the id %q and the tags %q", line, operation.OperationID, operation.Tags)
		}
		for name := range reply.Header() {
			isOwn := failure == "" && strings.HasPrefix(name, "Meshhost-")
			if isOwn && operation.Responses.Status(reply.Code).Value.Headers[name] == nil {
				t.Errorf("%s does not describe the header %s", line, name)
			}
		}
		for name := range request.URL.Query() {
			if operation.Parameters.GetByInAndName("query", name) == nil {
				t.Errorf("%s does not describe %s", line, name)
			}
		}
		input := &openapi3filter.RequestValidationInput{Request: request, Route: &routers.Route{Spec: api, Operation: operation}}
		if strings.HasPrefix(body, "{") || strings.HasPrefix(body, "[") {
			input.Request, _ = http.NewRequest(method, target, strings.NewReader(body))
			input.Request.Header.Set("Content-Type", "application/json")
			if err := openapi3filter.ValidateRequestBody(t.Context(), input, operation.RequestBody.Value); err != nil {
				t.Errorf("%s: %.300v", line, err)
			}
		}
		if err := openapi3filter.ValidateResponse(t.Context(), &openapi3filter.ResponseValidationInput{
			RequestValidationInput: input, Status: reply.Code, Header: reply.Header(), Body: io.NopCloser(reply.Body),
		}); err != nil {
			t.Errorf("%s: %.300v", line, err)
		}
	}
}

// The tour shows that its requests need no other fields. This shows that the node needs those.
func TestARequestWithoutARequiredFieldIsRefused(t *testing.T) {
	n := startEcho(t, host.Config{Token: "t"})
	api, err := openapi3.NewLoader().LoadFromData([]byte(n.answers(200, "", "t", "GET /openapi.json", "")))
	testkit.Check(t, err)
	for _, c := range []struct{ line, schema, required, body string }{
		{"PUT /v1/pools/p", "PoolSpec", "module", `{"public":true}`},
		{"POST /v1/pools/echo/batch", "BatchCall", "method", `{"calls":[{"key":"k"}]}`},
		{"POST /v1/tokens", "TokenSpec", "scopes", `{"name":"n"}`},
		{"PUT /v1/jobs/j", "JobSpec", "cron", `{"pool":"echo","method":"m"}`},
		{"POST /api/registry/agents", "Registration", "agent_id", `{"hostname":"h"}`},
	} {
		got := n.exchange(c.line, "t", c.body)
		required := api.Components.Schemas[c.schema].Value.Required
		if got.status != http.StatusBadRequest || !slices.Contains(required, c.required) {
			t.Errorf("%+v gave %d %s, and the schema requires %q", c, got.status, got.body, required)
		}
	}
	required := api.Components.Schemas["StreamMessage"].Value.Required
	if !slices.Equal(required, []string{"id", "sender", "lamport", "parents"}) {
		t.Errorf("a reply's schema requires %q", required)
	}
}
