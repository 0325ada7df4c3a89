package host_test

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// batch gives each call's output or error code, with a * after a replayed one.
func (n node) batch(pool, idempotencyKey string, calls ...client.BatchCall) string {
	n.t.Helper()
	results, err := n.Batch(n.t.Context(), client.Batch{Pool: pool, Calls: calls, IdempotencyKey: idempotencyKey})
	testkit.Check(n.t, err)
	var words []string
	for _, r := range results {
		words = append(words, string(r.Body)+string(client.CodeOf(r.Err))+map[bool]string{true: "*"}[r.Replayed])
	}
	return strings.Join(words, " ")
}

func TestBatchedCallsAreTransactionsInOrder(t *testing.T) {
	skipIfShort(t)
	n := start(t, host.Config{})
	n.upload("probe", testkit.Probe(t))
	n.pool("p", client.PoolSpec{Module: "probe", Containers: 40})
	on := func(key string, methods ...string) (calls []client.BatchCall) {
		for _, method := range methods {
			calls = append(calls, client.BatchCall{Method: method, Key: key, Body: []byte("30ms")})
		}
		return calls
	}
	expect := func(want, idempotencyKey string, calls ...client.BatchCall) {
		t.Helper()
		if got := n.batch("p", idempotencyKey, calls...); got != want {
			t.Errorf("got %.300s; want %.300s", got, want)
		}
	}
	expect("0 1 plugin_error 2 plugin_trap 3 not_found 4 5 5", "", on("a", "get", "add", "fail", "add", "panic", "add", "none", "nap", "add", "get")...)

	var many []client.BatchCall
	var want []string
	for i := range client.MaxBatchCalls {
		many, want = append(many, on(fmt.Sprint("k", i%50), "add")...), append(want, strconv.Itoa(i/50+1))
	}
	expect(strings.Join(want, " "), "many", many...)
	expect(strings.Join(want, "* ")+"*", "many", many...)
	n.expect("20", "p", "get", "k7", "")

	expect("1 plugin_error 1 2", "first", on("b", "add", "fail", "get", "add")...)
	expect("1* plugin_error 1* 2*", "first", on("b", "add", "fail", "get", "add")...)
	expect("conflict", "first", on("b", "get")...)
	own := client.BatchCall{Method: "add", Key: "b", IdempotencyKey: "own"}
	expect("3 3*", "second", own, own)
	if reply, err := n.Call(t.Context(), client.Call{Pool: "p", Method: "add", Key: "b", IdempotencyKey: "own"}); !reply.Replayed || string(reply.Body) != "3" {
		t.Errorf("alone, the same call gave %+v, %v", reply, err)
	}
	expect("\xff\x00 ", "", client.BatchCall{Method: "echo", Body: []byte("\xff\x00")}, client.BatchCall{Method: "echo"})

	value := bytes.Repeat([]byte("v"), 1<<20)
	n.expect("", "p", "put", "", "big="+string(value))
	reads := slices.Repeat([]client.BatchCall{{Method: "read", Body: []byte("big")}}, 17)
	results, err := n.Batch(t.Context(), client.Batch{Pool: "p", Calls: append(reads, client.BatchCall{Method: "put", Body: []byte("after=1")})})
	testkit.Check(t, err)
	refused(t, results[16].Err, client.TooLarge, "the call ran, but its output was dropped")
	if !bytes.Equal(results[15].Body, value) || results[17].Err != nil {
		t.Errorf("the calls around the dropped output gave %v and %v", results[15].Err, results[17].Err)
	}
}

func TestABatchIsRefusedAsAWhole(t *testing.T) {
	n := start(t, host.Config{MaxBody: 64 << 10})
	n.upload("echo", wasmtest.Echo())
	n.pool("open", client.PoolSpec{Module: "echo", Public: true})
	n.pool("closed", client.PoolSpec{Module: "echo"})
	const good = `{"method":"m","body":"hello","idempotency_key":"once"}`
	for _, bad := range []struct {
		status     int
		text, rest string
	}{
		{400, "calls[1]: the call names no method", `{"key":"k"}`},
		{400, "calls[1]: give body or body_base64", `{"method":"m","body":"","body_base64":"AA=="}`},
		{400, "base64", `{"method":"m","body_base64":"!"}`},
		{400, "unknown field", `{"method":"m","to":"broadcast"}`},
		{400, "body must be a string", `{"method":"m","body":5}`},
		{413, "calls[1]: the key has 1025 bytes", `{"method":"m","key":"` + strings.Repeat("k", 1025) + `"}`},
		{413, "1001 calls; the limit is 1000", strings.Repeat("{},", 999) + "{}"},
		{413, "the limit is 64KiB", `{"method":"m","body":"` + strings.Repeat("b", 64<<10) + `"}`},
	} {
		n.answers(bad.status, bad.text, "", "POST /v1/pools/open/batch", `{"calls":[`+good+","+bad.rest+`]}`)
	}
	one := `{"calls":[` + good + `]}`
	n.answers(400, "has no calls", "", "POST /v1/pools/open/batch", `{}`)
	n.answers(400, "takes no query", "", "POST /v1/pools/open/batch?key=k", one)
	n.answers(200, `"output":"hello"}]`, "", "POST /v1/pools/open/batch", one) // not replayed, so it had not run

	tied := n.token("app", "call", "closed")
	n.answers(401, "", "", "POST /v1/pools/closed/batch", one)
	n.answers(401, "", "", "POST /v1/pools/missing/batch", one)
	n.answers(200, "hello", tied, "POST /v1/pools/closed/batch", one)
	n.answers(403, "only for the pools", tied, "POST /v1/pools/missing/batch", one)
	n.answers(404, "missing", n.host.Token(), "POST /v1/pools/missing/batch", one)

	_, err := n.Batch(t.Context(), client.Batch{Pool: "open", Calls: []client.BatchCall{{Method: "m"}}, IdempotencyKey: strings.Repeat("i", 257)})
	refused(t, err, client.TooLarge, "Idempotency-Key has 257 bytes")
	_, err = n.Batch(t.Context(), client.Batch{Pool: "open", Calls: []client.BatchCall{{Method: "m", Key: "\xff"}}})
	refused(t, err, client.Invalid, "UTF-8")
}
