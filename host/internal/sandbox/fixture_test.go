package sandbox

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

var (
	// patient is for guests that should end for some other reason than time.
	patient = Limits{Timeout: time.Minute, Memory: 64 << 20}
	hasty   = Limits{Timeout: 50 * time.Millisecond, Memory: 64 << 20}
)

// newEngine runs on wasmtime in a build that has it.
func newEngine(t testing.TB, cacheDir string) *Engine {
	t.Helper()
	e, err := NewEngine(Options{CacheDir: cacheDir, Engine: Available(Wasmtime)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = e.Close() })
	return e
}

func mustCompile(t testing.TB, e *Engine, wasm []byte) *Module {
	t.Helper()
	m, err := e.Compile(t.Context(), wasm, "")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	return m
}

func mustInstantiate(t testing.TB, m *Module, limits Limits, log LogFunc) *Instance {
	t.Helper()
	in, err := m.Instantiate(limits, log)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(in.Close)
	return in
}

func launch(t testing.TB, wasm []byte, limits Limits, log LogFunc) *Instance {
	t.Helper()
	return mustInstantiate(t, mustCompile(t, newEngine(t, ""), wasm), limits, log)
}

// plugin makes a module of one page, with the call callback that fill gives.
func plugin(fill func(m *wt.Module) [][]byte) []byte {
	var m wt.Module
	m.Callback(abi.Call, fill(&m)...)
	return m.Plugin(1)
}

func ask(t testing.TB, in *Instance, input string) string {
	t.Helper()
	result, err := in.Invoke(abi.Call, []byte(input), &fakeEnv{})
	if err != nil || result.Status != abi.StatusOK {
		t.Fatalf("call %.20q: status %d, %v", input, result.Status, err)
	}
	return string(result.Output)
}

func wantError(t *testing.T, err error, code wire.Code, phrases ...string) {
	t.Helper()
	if wire.CodeOf(err) != code {
		t.Fatalf("got %v (%s), want %s", err, wire.CodeOf(err), code)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			t.Errorf("%q lacks %q", err, phrase)
		}
	}
	if strings.Contains(err.Error(), "\n") || strings.Contains(err.Error(), "%!") {
		t.Errorf("%q is not one clean line", err)
	}
}

// lines records a guest's log as "level text".
type lines []string

func (l *lines) log(level abi.Level, text string) { *l = append(*l, level.String()+" "+text) }

type fakeEnv struct {
	state   map[string]string
	metrics map[string]float64
	err     error // of every method that can fail
	delay   time.Duration
	calls   int
}

func (e *fakeEnv) Context(field abi.Field, dst []byte) ([]byte, bool) {
	return append(dst, "method"...), field == abi.FieldMethod
}

func (e *fakeEnv) Config() map[string]string { return map[string]string{"b": "two", "a": "one"} }

func (e *fakeEnv) Get(key []byte) ([]byte, bool, error) {
	value, ok := e.state[string(key)]
	return []byte(value), ok, e.err
}

func (e *fakeEnv) Put(key, value []byte) error {
	if e.calls++; e.state != nil {
		e.state[string(key)] = string(value)
	}
	return e.err
}

func (e *fakeEnv) Delete(key []byte) error {
	delete(e.state, string(key))
	return e.err
}

func (e *fakeEnv) Scan(start, end []byte, limit int) (page abi.Page, err error) {
	time.Sleep(e.delay)
	for _, key := range slices.Sorted(maps.Keys(e.state)) {
		if key >= string(start) && key < string(end) && len(page.Items) < limit {
			page.Items = append(page.Items, abi.Pair{Key: key, Value: []byte(e.state[key])})
		}
	}
	return page, e.err
}

func (e *fakeEnv) Metric(_ abi.MetricKind, name string, value float64) error {
	e.metrics[name] = value
	return e.err
}

func (e *fakeEnv) Send(abi.Outgoing) error       { return abi.CodeDenied }
func (e *fakeEnv) Publish(abi.Publication) error { return abi.CodeDenied }
func (e *fakeEnv) SetTimer(abi.DueTimer) error   { return abi.CodeUnsupported }
func (e *fakeEnv) CancelTimer(string) error      { return abi.CodeUnsupported }
