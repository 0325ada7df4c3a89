package host_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
	"github.com/meshhost/meshhost/host/rpc"
)

// startArgsCommand gives a node with the pool "tool", which prints its arguments.
func startArgsCommand(t *testing.T, spec client.PoolSpec) node {
	n := start(t, host.Config{})
	n.upload("tool", wasmtest.ArgsCommand())
	spec.Module = "tool"
	n.pool("tool", spec)
	return n
}

func (n node) runTool(idempotencyKey string, args ...string) (client.Reply, error) {
	call := client.Call{Pool: "tool", Method: "_start", IdempotencyKey: idempotencyKey, Args: args}
	return n.Call(n.t.Context(), call)
}

func expectArgs(t *testing.T, way string, output []byte, err error, want ...string) {
	t.Helper()
	if string(output) != strings.Join(want, "\x00")+"\x00" || err != nil {
		t.Errorf("%s gave %.200q, %v; want %.200q", way, output, err, want)
	}
}

func TestArgumentsReachACommandUnchangedByEveryWay(t *testing.T) {
	n := startArgsCommand(t, client.PoolSpec{Containers: 2, Args: []string{"-v", ""}})
	service := rpc.NewMeshhostClient(n.dial())
	for _, args := range [][]string{
		nil, {""}, {"two words", "a&arg=b;c", "100%+", "", "$HOME *", "line\nbreak", "語"},
		slices.Repeat([]string{strings.Repeat("é", wire.MaxArgsSize/wire.MaxArgs/2)}, wire.MaxArgs),
	} {
		want := append([]string{"tool", "-v", ""}, args...)
		reply, err := n.runTool("", args...)
		expectArgs(t, "HTTP", reply.Body, err, want...)

		reply, err = n.Call(t.Context(), client.Call{Pool: "tool", Method: "_start", To: "broadcast", Args: args})
		testkit.Check(t, err)
		expectArgs(t, "a fan-out", []byte(*reply.Results[1].Output), nil, want...)

		results, err := n.Batch(t.Context(), client.Batch{Pool: "tool", Calls: []client.BatchCall{
			{Method: "_start", Args: args}, {Method: "_start"},
		}})
		testkit.Check(t, err)
		expectArgs(t, "a batch", results[0].Body, results[0].Err, want...)
		expectArgs(t, "the batch's next call", results[1].Body, results[1].Err, want[:3]...)

		request := &rpc.CallRequest{Pool: "tool", Method: "_start", Args: args}
		answer, err := service.Call(bearing(t, n.host.Token()), request)
		expectArgs(t, "gRPC", answer.GetBody(), err, want...)
		if int(answer.GetArguments()) != len(args) {
			t.Errorf("gRPC counted %d of %d arguments", answer.GetArguments(), len(args))
		}
	}

	n.pool("tool", client.PoolSpec{Module: "tool", Args: []string{"-q"}})
	reply, err := n.runTool("")
	expectArgs(t, "a pool whose arguments alone changed", reply.Body, err, "tool", "-q")
}

func TestArgumentsArePartOfWhatAnIdempotencyKeyStandsFor(t *testing.T) {
	n := startArgsCommand(t, client.PoolSpec{})
	for _, replayed := range []bool{false, true} {
		if reply, err := n.runTool("k", "a", "b"); err != nil || reply.Replayed != replayed {
			t.Fatalf("got %+v, %v", reply, err)
		}
	}
	for _, other := range [][]string{nil, {"ab"}, {"a", "b", ""}} {
		_, err := n.runTool("k", other...)
		refused(t, err, client.Conflict, "other arguments")
	}
}

func TestArgumentsThatWouldNotArriveAreRefused(t *testing.T) {
	n := startArgsCommand(t, client.PoolSpec{})
	for query, text := range map[string]string{
		"arg=a&arg=%00": "argument 2 is not UTF-8, or holds a zero byte", "arg=%ff": "not UTF-8",
		"arg=a;b":                               "percent-encode",
		strings.Repeat("arg=&", wire.MaxArgs+1): "257 arguments",
		"arg=" + strings.Repeat("x", wire.MaxArgsSize+1): "the limit is 16KiB",
	} {
		status, reply := n.raw("POST", "/v1/pools/tool/call/_start?"+query, n.host.Token(), nil)
		if status/100 != 4 || !strings.Contains(reply, text) {
			t.Errorf("%.40s gave %d %s", query, status, reply)
		}
	}
	calls := []client.BatchCall{{Method: "_start", Args: []string{"\xff"}}}
	_, err := n.Batch(t.Context(), client.Batch{Pool: "tool", Calls: calls})
	refused(t, err, client.Invalid, "calls[0]")
	_, err = n.PutPool(t.Context(), "tool", client.PoolSpec{Module: "tool", Args: []string{"\x00"}})
	refused(t, err, client.Invalid, "args: argument 1")

	n.upload("tool", wasmtest.Echo())
	_, err = n.runTool("", "a")
	refused(t, err, client.Invalid, "only a WASI command")
}

func TestAPublicPoolHasToAskForCallersArguments(t *testing.T) {
	n := startArgsCommand(t, client.PoolSpec{})
	for _, c := range []struct {
		spec  client.PoolSpec
		takes bool
	}{
		{client.PoolSpec{Public: true}, false}, {client.PoolSpec{Public: true, CallArgs: new(true)}, true},
		{client.PoolSpec{}, true}, {client.PoolSpec{CallArgs: new(false)}, false},
		// An older client leaves the field out.
		{client.PoolSpec{}, false}, {client.PoolSpec{Args: []string{"-v"}}, false},
		{client.PoolSpec{CallArgs: new(true)}, true}, {client.PoolSpec{Public: true}, false},
	} {
		c.spec.Module = "tool"
		n.pool("tool", c.spec)
		reply, err := n.runTool("", "a")
		if c.takes {
			expectArgs(t, fmt.Sprintf("%+v", c.spec), reply.Body, err, "tool", "a")
		} else {
			refused(t, err, client.Denied, "call_args: true")
		}
	}
}

func TestTheClientNoticesANodeThatIgnoresArguments(t *testing.T) {
	released := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer released.Close()
	c, err := client.New(client.Options{URL: released.URL})
	testkit.Check(t, err)
	_, err = c.Call(t.Context(), client.Call{Pool: "tool", Method: "_start", Args: []string{"a"}})
	refused(t, err, client.Conflict, "without its arguments")
}

func TestAScratchFolderMustBeWellFormed(t *testing.T) {
	root := t.TempDir()
	n := start(t, host.Config{FolderRoots: []string{root}})
	n.upload("tool", wasmtest.ArgsCommand())
	for text, scratch := range map[string]client.Scratch{
		"at least 64KiB": {Path: "/work"}, "raise limits.memory": {Size: 8 << 20},
		"an absolute path": {Size: 1 << 20, Path: "work"}, "another path": {Size: 1 << 20, Path: "/data/"},
	} {
		_, err := n.PutPool(t.Context(), "tool", client.PoolSpec{
			Module: "tool", Limits: client.Limits{Memory: 8 << 20},
			Allow: client.Allow{Scratch: scratch, Folders: map[string]string{"/data": root}},
		})
		refused(t, err, client.Invalid, text)
	}
}

func TestATiedTokenCannotWidenAScratchFolder(t *testing.T) {
	spec := client.PoolSpec{Module: "tool", Allow: client.Allow{Scratch: client.Scratch{Size: 1 << 20}}}
	n := startArgsCommand(t, spec)
	token, err := n.CreateToken(t.Context(), client.TokenSpec{
		Name: "tied", Scopes: []client.Scope{"deploy"}, Pools: []string{"tool*"},
	})
	testkit.Check(t, err)
	tied, err := client.New(client.Options{URL: n.host.URL(), Token: token.Secret})
	testkit.Check(t, err)

	_, err = tied.PutPool(t.Context(), "tool-new", spec)
	refused(t, err, client.Denied, "can't change allow")
	spec.Args = []string{"its own"}
	_, err = tied.PutPool(t.Context(), "tool", spec)
	testkit.Check(t, err)
	spec.Allow.Scratch.Size *= 2
	_, err = tied.PutPool(t.Context(), "tool", spec)
	refused(t, err, client.Denied, "can't change allow")
}

func TestATiedTokenCannotSteerAModuleThatItMayNotChange(t *testing.T) {
	const granted = `"module":"tool","allow":{"env":{"KEY":"value"}}`
	n := startArgsCommand(t, client.PoolSpec{})
	n.pool("other", client.PoolSpec{Module: "tool"})
	root, tied := n.host.Token(), n.token("ci", "deploy", "tool")
	n.answers(200, "", tied, "PUT /v1/pools/tool", `{"module":"tool","args":["nothing is granted"]}`)
	for _, c := range []struct {
		stored, asked string
		status        int
	}{
		{`"args":["a"]`, `"args":["b"]`, 403},
		{`"args":["a"]`, `"args":[]`, 403},
		{`"args":["a"]`, `"args":["a"],"config":{"k":"v"}`, 200},
		{`"public":true`, `"public":false`, 403},
		{`"public":false`, `"public":true`, 200},
		{`"call_args":true`, `"call_args":true,"public":true`, 403},
		{`"call_args":true`, `"call_args":false`, 200},
		{`"call_args":false`, `"call_args":true`, 403},
		{`"call_args":false`, `"config":{"k":"v"}`, 200},
	} {
		n.answers(200, "", root, "PUT /v1/pools/tool", "{"+granted+","+c.stored+"}")
		n.answers(c.status, "", tied, "PUT /v1/pools/tool", "{"+granted+","+c.asked+"}")
	}
	testkit.Check(t, n.DeletePool(t.Context(), "other"))
	n.answers(200, "", tied, "PUT /v1/pools/tool", "{"+granted+`,"args":["b"],"call_args":true}`)
}

// failingCommand copies its input to a stream, and then traps or exits with code 1.
func failingCommand(stream int32, traps bool) []byte {
	const vector, size, result, text, stdin = 0, 4, 8, 16, 0
	var m wasmtest.Module
	read, write := m.WASI("fd_read", "iiii"), m.WASI("fd_write", "iiii")
	ending := wasmtest.Call(m.Import("wasi_snapshot_preview1", "proc_exit", "i", ""), 1)
	if traps {
		ending = wasmtest.Unreachable
	}
	m.Export("_start", wasmtest.KindFunction, m.Func("", "", "",
		wasmtest.I32(vector), wasmtest.I32(text), wasmtest.I32Store,
		wasmtest.I32(size), wasmtest.I32(32<<10), wasmtest.I32Store,
		wasmtest.Call(read, stdin, vector, 1, size), wasmtest.Drop,
		wasmtest.Call(write, stream, vector, 1, result), wasmtest.Drop,
		ending,
	))
	m.Memory(1)
	return m.Bytes()
}

func TestNoPartOfASecretShowsWhereOutputIsCut(t *testing.T) {
	const stdout, stderr = 1, 2
	secret := strings.Repeat("@", 40)
	n := start(t, host.Config{})
	for name, wasm := range map[string][]byte{
		"out-exit": failingCommand(stdout, false), "out-trap": failingCommand(stdout, true),
		"err-exit": failingCommand(stderr, false), "err-trap": failingCommand(stderr, true),
	} {
		n.upload(name, wasm)
		n.pool(name, client.PoolSpec{
			Module: name, Containers: 1, Allow: client.Allow{Secrets: map[string]string{"key": secret}},
		})
		// The secret lies across each cut, counted from either end.
		for _, cut := range []int{1 << 10, 2 << 10, 8 << 10} {
			padding := strings.Repeat("x", cut-len(secret)/2)
			line := "panic: " + padding + secret + strings.Repeat("x", 10<<10) + secret + padding
			_, err := n.Call(t.Context(), client.Call{Pool: name, Method: "_start", Body: []byte(line)})
			if err == nil || !strings.Contains(err.Error(), "left out") || strings.Contains(err.Error(), "@") {
				t.Errorf("%s, cut at %d: %s", name, cut, strings.ReplaceAll(fmt.Sprint(err), "xxxx", ""))
			}
		}
		logs := n.answers(200, "", n.host.Token(), "GET /v1/pools/"+name+"/logs", "")
		if strings.Contains(logs, "@") || strings.HasPrefix(name, "err") && !strings.Contains(logs, wire.HiddenSecret) {
			t.Errorf("%s logged %s", name, strings.ReplaceAll(logs, "xxxx", ""))
		}
	}
}
