package host_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func startEcho(t *testing.T, config host.Config) node {
	n := start(t, config)
	n.upload("echo", wasmtest.Echo())
	n.pool("echo", client.PoolSpec{Module: "echo"})
	return n
}

func TestBadModulesLeaveTheOldVersionServing(t *testing.T) {
	n := startEcho(t, host.Config{})
	for text, wasm := range map[string][]byte{
		"WebAssembly":         []byte("hello"),
		"truncated":           wasmtest.Truncated(),
		"component":           wasmtest.Component(),
		"-buildmode=c-shared": testkit.Build(t, "examples/counter"),
		"launch_missiles":     wasmtest.UnknownImport(),
		"1.1":                 wasmtest.NewerABI(),
		"fails to start":      wasmtest.SpinInStart(),
		"init callback":       wasmtest.SpinInInit(),
	} {
		_, err := n.PutModule(t.Context(), "echo", wasm)
		refused(t, err, client.BadModule, text)
	}
	_, err := n.PutModule(t.Context(), "echo", make([]byte, abi.MaxModuleSize+1))
	refused(t, err, client.TooLarge, "64MiB")
	_, err = n.PutModule(t.Context(), "No Name", wasmtest.Echo())
	refused(t, err, client.Invalid, "can't name a module")
	refused(t, n.DeleteModule(t.Context(), "echo"), client.Conflict, "in use")
	n.expect("hi", "echo", "any", "", "hi")
	if module, _ := n.Module(t.Context(), "echo"); len(module.Versions) != 1 {
		t.Errorf("refused uploads left %+v", module.Versions)
	}
}

func TestHostileGuests(t *testing.T) {
	n := startEcho(t, host.Config{})
	for i, guest := range []struct {
		wasm []byte
		code client.Code
		text string
	}{
		{wasmtest.Recursion(), client.PluginTimeout, "2s"},
		{wasmtest.StackOverflow(), client.PluginTrap, "stack"},
		{wasmtest.TableGrowth(), client.PluginTrap, ""},
		{wasmtest.WildPointer(), client.PluginTrap, "outside"},
	} {
		name := "hostile" + strconv.Itoa(i)
		spec := client.PoolSpec{Module: name, Limits: client.Limits{Timeout: client.Duration(time.Minute)}}
		if guest.code == client.PluginTimeout {
			spec.Limits.Timeout = client.Duration(2 * time.Second)
		}
		n.upload(name, guest.wasm)
		n.pool(name, spec)
		_, err := n.try(name, "run", "", "")
		refused(t, err, guest.code, guest.text)
		n.expect("hi", "echo", "any", "", "hi")
	}
}

func TestSpinnersOnEveryCoreStarveNobody(t *testing.T) {
	n := startEcho(t, host.Config{MailboxSize: 1})
	n.upload("spin", wasmtest.SpinIn(abi.Call))
	spinners := 2 * runtime.GOMAXPROCS(0)
	results := make(chan error, spinners+2)
	spin := func(pool int) {
		_, err := n.try("spin"+strconv.Itoa(pool), "run", "", "")
		results <- err
	}
	for i := range spinners {
		n.pool("spin"+strconv.Itoa(i), client.PoolSpec{Module: "spin", Limits: client.Limits{Timeout: client.Duration(4 * time.Second)}})
	}
	for i := range spinners {
		go spin(i)
	}
	testkit.Eventually(t, "all spin", func() bool { status, _ := n.Status(t.Context()); return status.Instances == spinners })
	runtime.GC()
	if code, _ := n.raw("GET", "/healthz", "", nil); code != http.StatusOK {
		t.Errorf("/healthz gave %d", code)
	}
	n.expect("hi", "echo", "any", "", "hi")
	if len(results) > 0 {
		t.Fatal("the others were answered only once a spinner had ended")
	}
	// One more call fits in the mailbox, and the next is shed.
	go spin(0)
	go spin(0)
	refused(t, <-results, client.Overloaded, "1 calls waiting")
	for range spinners + 1 {
		refused(t, <-results, client.PluginTimeout, "4s")
	}
}

func TestInstanceMemoryEvictsTheIdle(t *testing.T) {
	n := startEcho(t, host.Config{InstanceMemory: 256 << 10})
	for i := range 100 {
		n.expect("hi", "echo", "any", strconv.Itoa(i), "hi")
	}
	if status, _ := n.Status(t.Context()); status.Instances > 4 {
		t.Errorf("%d instances of 64 KiB or more fit in 256 KiB", status.Instances)
	}
}

func TestRequests(t *testing.T) {
	n := startEcho(t, host.Config{Token: "secret", MaxBody: 8})
	n.pool("open", client.PoolSpec{Module: "echo", Public: true})
	for _, route := range []string{
		"GET /v1/status", "GET /v1/modules", "PUT /v1/modules/echo", "GET /v1/modules/echo", "DELETE /v1/modules/echo",
		"POST /v1/modules/echo/rollback", "GET /v1/pools", "PUT /v1/pools/open", "GET /v1/pools/open", "DELETE /v1/pools/open",
		"GET /v1/pools/open/logs", "POST /v1/pools/echo/call/m", "POST /v1/pools/missing/call/m", "GET /nowhere",
		"GET /v1/cluster", "GET /v1/cluster/secret", "POST /v1/pools/echo/containers/0/migrate",
	} {
		method, path, _ := strings.Cut(route, " ")
		for _, token := range []string{"", "wrong"} {
			if code, body := n.raw(method, path, token, nil); code != 401 || !strings.Contains(body, `"code":"unauthenticated"`) {
				t.Errorf("%s with token %q gave %d %s", route, token, code, body)
			}
		}
	}
	_, described := n.raw("GET", "/v1/pools/echo", "secret", nil)
	for _, c := range []struct {
		route, token, body string
		status             int
		text               string
	}{
		{"GET /readyz", "", "", 200, "running"},
		{"POST /v1/pools/open/call/m", "", "12345678", 200, "12345678"},
		{"POST /v1/pools/open/call/m", "", "123456789", 413, "8B"},
		{"POST /v1/pools/open/call/m?key=%zz", "", "", 400, "percent-encode"},
		{"POST /v1/pools/open/call/m?key=a&key=b", "", "", 400, "2 times"},
		{"GET /v1/pools/open/call/m", "secret", "", 405, "POST"},
		{"POST /v1/pools/missing/call/m", "secret", "", 404, "no pool"},
		{"GET /v1/pools/echo/logs?limit=0", "secret", "", 400, "limit"},
		{"PUT /v1/pools/echo", "secret", described, 200, `"id":"1.0"`},
		{"PUT /v1/pools/echo", "secret", "module: echo\ncontainers: 3", 409, "16 containers"},
		{"PUT /v1/pools/x", "secret", "", 400, "needs a module"},
		{"PUT /v1/pools/x", "secret", "module: echo@9", 404, "no version 9"},
		{"PUT /v1/pools/x", "secret", "module: echo\ncontainers: -1", 400, "from 1 to"},
		{"PUT /v1/pools/x", "secret", "module: echo\nlimits: {timeout: 1h}", 400, "limits.timeout"},
		{"PUT /v1/pools/x", "secret", "module: echo\npubic: true", 400, "line 2"},
	} {
		method, path, _ := strings.Cut(c.route, " ")
		// With a length, and chunked.
		for _, body := range []io.Reader{strings.NewReader(c.body), io.MultiReader(strings.NewReader(c.body))} {
			if status, text := n.raw(method, path, c.token, body); status != c.status || !strings.Contains(text, c.text) {
				t.Errorf("%+v gave %d %s", c, status, text)
			}
		}
	}
}

func TestEmbeddedNodeMakesNoFiles(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	t.Setenv("TMPDIR", dir)
	n, err := host.New(host.Config{})
	testkit.Check(t, err)
	ask := func(method, path string, body []byte, want int) {
		t.Helper()
		request, recorder := httptest.NewRequest(method, path, bytes.NewReader(body)), httptest.NewRecorder()
		request.Header.Set("Authorization", "Bearer "+n.Token())
		if n.Handler().ServeHTTP(recorder, request); recorder.Code != want {
			t.Fatalf("%s while %s gave %d %s", path, n.State(), recorder.Code, recorder.Body)
		}
	}
	ask("GET", "/readyz", nil, 503)
	testkit.Check(t, n.Start(t.Context()))
	ask("PUT", "/v1/modules/echo", wasmtest.Echo(), 200)
	ask("PUT", "/v1/pools/echo", []byte("module: echo"), 200)
	ask("POST", "/v1/pools/echo/call/m", nil, 200)
	files, _ := os.ReadDir(dir)
	testkit.Check(t, n.Close())
	ask("GET", "/readyz", nil, 503)
	if len(files) > 0 || n.URL() != "" || n.State() != host.Stopped {
		t.Errorf("files %v, URL %q, state %s", files, n.URL(), n.State())
	}
}
