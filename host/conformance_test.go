package host_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// onEachEngine runs a test on those of this build.
func onEachEngine(t *testing.T, test func(t *testing.T, engine string)) {
	skipIfShort(t)
	for _, engine := range []string{sandbox.Wazero, sandbox.Wasmtime} {
		t.Run(engine, func(t *testing.T) {
			if sandbox.Available(engine) == "" {
				t.Skip("needs -tags wasmtime")
			}
			test(t, engine)
		})
	}
}

// guest is a node with one language's probe, in a pool of the test's own.
type guest struct {
	node
	name string
	wasm []byte
}

func (g guest) with(spec client.PoolSpec) {
	g.t.Helper()
	spec.Module, spec.Containers = "probe", max(spec.Containers, 1)
	g.pool(g.name, spec)
}

func (g guest) gives(want, method, body string) {
	g.t.Helper()
	g.expect(want, g.name, method, "k", body)
}

func (g guest) fails(code client.Code, text, method, body string) {
	g.t.Helper()
	_, err := g.try(g.name, method, "k", body)
	refused(g.t, err, code, text)
}

func (g guest) log() string {
	page, err := g.Logs(g.t.Context(), g.name, 0, 1000, 0)
	testkit.Check(g.t, err)
	var text strings.Builder
	for _, line := range page.Lines {
		fmt.Fprintln(&text, line.Level, line.Text)
	}
	return text.String()
}

// TestConformance holds every SDK, on every engine, to the same behaviour.
func TestConformance(t *testing.T) {
	for language, build := range map[string]func(testing.TB) []byte{
		"go":   testkit.Probe,
		"rust": func(t testing.TB) []byte { return testkit.RustPlugin(t, "host/internal/testkit/testdata/probe-rust") },
	} {
		t.Run(language, func(t *testing.T) {
			onEachEngine(t, func(t *testing.T, engine string) {
				wasm, config := build(t), host.Config{Engine: engine, Data: t.TempDir(), PeerListen: "127.0.0.1:0", ClusterSecret: "s", Probe: host.Probe{Profile: "conservative"}}
				n := start(t, config)
				n.upload("probe", wasm)
				for name, test := range map[string]func(guest){
					"state": conformState, "context": conformContext, "limits": conformLimits,
					"routing": conformRouting, "http": conformHTTP, "secrets": conformSecrets, "messages": conformMessages,
					"jobs": conformJobs, "journal": conformJournal, "advice": conformAdvice,
				} {
					t.Run(name, func(t *testing.T) { test(guest{node{n.Client, n.host, t}, name, wasm}) })
				}
				conformLifecycle(guest{n, "life", wasm}, config)
			})
		})
	}
}

func conformState(g guest) {
	g.with(client.PoolSpec{})
	g.gives("", "echo", "")
	for _, size := range []int{1, 4096, 4097, abi.MaxValueSize} {
		value := strings.Repeat("\x00\xffv", size)[:size]
		g.gives(value, "echo", value)
		g.gives("", "put", "big="+value)
		g.gives(value, "read", "big")
	}
	var pairs strings.Builder
	for i := range 2500 {
		fmt.Fprintf(&pairs, "p%04d=%d,", i, i)
	}
	g.gives("", "put", pairs.String()+"o=before,q=after,p9=gone,p9,pz=")
	g.gives(pairs.String()+"pz=,", "scan", "p")
	g.gives("1", "add", "")
	g.fails(client.PluginError, "as asked", "fail", "as asked")
	g.fails(client.NotFound, "it has: add,", "missing", "")
	g.gives("1", "get", "")
}

func conformContext(g guest) {
	t := g.t
	g.with(client.PoolSpec{Containers: 4, Config: client.PluginConfig{"greeting": "héllo"}})
	reply, err := g.Call(t.Context(), client.Call{Pool: g.name, Method: "context", To: "direct_id:2", Key: "a b", IdempotencyKey: "id", Body: []byte("greeting")})
	if string(reply.Body) != "context 2/4 node 1 v1 a b id héllo" {
		t.Errorf("got %q, %v", reply.Body, err)
	}
	first, _ := g.try(g.name, "random", "a", "")
	second, _ := g.try(g.name, "random", "b", "")
	before := time.Now().Unix()
	now, _ := g.try(g.name, "now", "", "")
	if seconds, _ := strconv.ParseInt(now, 10, 64); len(first) != 26 || first == second || seconds < before || seconds > time.Now().Unix() {
		t.Errorf("random gave %q and %q, and the clock %q", first, second, now)
	}
	g.gives("", "log", "noted")
	if described, _ := g.Pool(t.Context(), g.name); !strings.Contains(g.log(), "warn noted\n") || described.Metrics["logged"] != 1 {
		t.Errorf("the log is %q, and the metrics %v", g.log(), described.Metrics)
	}
}

func conformLimits(g guest) {
	g.with(client.PoolSpec{Limits: client.Limits{Timeout: client.Duration(time.Minute), Memory: 40 << 20}})
	g.fails(client.PluginTrap, "the very words", "panic", "the very words")
	g.fails(client.PluginTrap, "memory limit of 40MiB", "hog", "")
	g.fails(client.PluginTrap, "crashed", "recurse", "")
	g.fails(client.TooLarge, "logged", "flood_log", "")
	g.fails(client.TooLarge, "state keys", "flood_keys", "")
	g.fails(client.TooLarge, "8MiB of state", "flood_state", "")
	g.fails(client.TooLarge, "more output", "flood_output", "")
	g.with(client.PoolSpec{Limits: client.Limits{Timeout: client.Duration(2 * time.Second)}})
	g.fails(client.PluginTimeout, "time limit of 2s", "spin", "")
	g.gives("0", "get", "") // each wrote before it failed
}

func conformRouting(g guest) {
	g.with(client.PoolSpec{Containers: 3})
	for _, c := range [][4]string{{"sum", "broadcast", "", "3"}, {"hop", "dynamic", "direct_id:2", "2:1"}} {
		if reply, err := g.Call(g.t.Context(), client.Call{Pool: g.name, Method: c[0], To: c[1], Body: []byte(c[2])}); string(reply.Body) != c[3] {
			g.t.Errorf("%v gave %q, %v", c, reply.Body, err)
		}
	}
}

func conformHTTP(g guest) {
	forbidden := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { g.t.Error("a server that was not granted was reached") }))
	defer forbidden.Close()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		switch w.Header().Set("X-Reply", r.Header.Get("X-Probe")); r.URL.Path {
		case "/away", "/loop", "/moved":
			http.Redirect(w, r, map[string]string{"/away": forbidden.URL, "/loop": "/loop", "/moved": "/"}[r.URL.Path], http.StatusFound)
		case "/huge":
			_, _ = w.Write(make([]byte, abi.MaxHTTPSize+1))
		case "/slow":
			<-r.Context().Done()
		default:
			w.WriteHeader(http.StatusTeapot)
			fmt.Fprintf(w, "%s:%s", r.Method, body)
		}
	}))
	defer server.Close()
	address := strings.TrimPrefix(server.URL, "http://")
	byName := strings.Replace(server.URL, "127.0.0.1", "localhost", 1)
	for _, patterns := range [][]string{nil, {"*"}, {"local*", "127.*"}} {
		g.with(client.PoolSpec{Allow: client.Allow{HTTP: patterns}})
		g.gives("refused: denied", "fetch", "GET "+server.URL)
		g.gives("refused: denied", "fetch", "GET "+byName)
	}
	g.with(client.PoolSpec{Allow: client.Allow{HTTP: []string{"local*", address}}, Limits: client.Limits{Timeout: client.Duration(3 * time.Second)}})
	long := strings.Repeat("x", 9000)
	for request, want := range map[string]string{
		"PUT " + server.URL + " " + long: "418 1 PUT:" + long,
		"GET " + byName + "/moved":       "418 1 GET:",
		"GET " + server.URL + "/away":    "refused: denied",
		"GET " + forbidden.URL:           "refused: denied",
		"GET " + server.URL + "/loop":    "refused: failed",
		"GET " + server.URL + "/huge":    "refused: too large",
		"GET ftp://" + address:           "refused: invalid",
		"G\nT " + server.URL:             "refused: invalid",
	} {
		g.gives(want, "fetch", request)
	}
	g.fails(client.PluginTimeout, "3s", "fetch", "GET "+server.URL+"/slow")
	if !strings.Contains(g.log(), "is not in allow.http") {
		g.t.Errorf("the log gives no reason:\n%s", g.log())
	}
}

func conformSecrets(g guest) {
	const secret = "s3cr3t-value"
	t := g.t
	g.with(client.PoolSpec{Allow: client.Allow{Secrets: map[string]string{"key": secret}}})
	described, err := g.Pool(t.Context(), g.name)
	testkit.Check(t, err)
	described.Public = true
	g.with(described.PoolSpec)
	if got, _ := g.try(g.name, "context", "k", "key"); !strings.HasSuffix(got, " "+secret) {
		t.Errorf("after a round trip of the spec, the plugin read %q", got)
	}
	g.gives("", "log", "is "+secret)
	g.fails(client.PluginError, "is (hidden)!", "fail", "is "+secret+"!")
	g.fails(client.PluginTrap, "is (hidden)!", "panic", "is "+secret+"!")
	for _, path := range []string{"", "/" + g.name, "/" + g.name + "/logs"} {
		if _, body := g.raw("GET", "/v1/pools"+path, g.host.Token(), nil); strings.Contains(body, secret) || !strings.Contains(body, "(hidden)") {
			t.Errorf("/v1/pools%s gave %s", path, body)
		}
	}
	_, err = g.PutPool(t.Context(), "copy", described.PoolSpec)
	refused(t, err, client.Invalid, "no value for it to keep")
}

func conformLifecycle(g guest, config host.Config) {
	t := g.t
	g.with(client.PoolSpec{})
	g.gives("", "put", "work=x")
	testkit.Check(t, g.host.Close())
	g.node = start(t, config)
	g.gives("init;work;restart;", "read", "events")
	g.upload("probe", testkit.Variant(g.wasm, "2"))
	config.Data, config.Join, config.Labels = "", []string{g.host.PeerAddress()}, map[string]string{"zone": "b"}
	start(t, config)
	_, err := g.Migrate(t.Context(), g.name, 0, 2)
	testkit.Check(t, err)
	g.gives("init;work;restart;upgrade 1>2;expand 2b;migrate 1>2;", "read", "events")
}

func conformJobs(g guest) {
	g.with(client.PoolSpec{})
	g.job("steps", client.JobSpec{JobCall: client.JobCall{Pool: g.name, Input: "steps 3 0"}})
	g.runJob("steps", "success", "")
	if runs, err := g.StateValue(g.t.Context(), g.name, 0, "runs"); err != nil || *runs.Body != "3" {
		g.t.Errorf("it ran %+v times, %v", runs, err)
	}
}

func conformJournal(g guest) {
	g.with(client.PoolSpec{})
	g.fails(client.PluginError, "denied", "record", "unwanted")
	g.with(client.PoolSpec{Allow: client.Allow{Journal: true}})
	testkit.Check(g.t, g.UseSummarizer(g.t.Context(), g.name))
	for range 2 {
		g.gives("", "record", "the same words")
	}
	testkit.Eventually(g.t, "both are there", func() bool { page, _ := g.Events(g.t.Context(), client.EventQuery{}); return len(page.Events) == 2 })
	g.finds("unwanted", "")
	g.ingest("An old one.")
	g.awaitSegment("complete", "probe segment 1")
}
