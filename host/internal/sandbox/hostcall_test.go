package sandbox

import (
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"

	"github.com/meshhost/meshhost/abi"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A script's memory starts with "abc", and has a buffer at buf.
const buf, codesAt = 100, 1000

type step struct {
	function string
	args     []int32
	want     abi.Code
}

func do(want abi.Code, function string, args ...int32) step { return step{function, args, want} }

// script makes code that runs the steps and stores their results from codesAt.
func script(m *wt.Module, steps []step) (code []byte) {
	m.Data(0, "abc")
	for i, s := range steps {
		code = slices.Concat(code, wt.I32(int32(codesAt+4*i)), wt.Call(m.Host(s.function), s.args...), wt.I32Store)
	}
	return code
}

func checkCodes(t *testing.T, in *Instance, steps []step) {
	t.Helper()
	for i, s := range steps {
		if got := abi.Code(le.Uint32(in.memory.data[codesAt+4*i:])); got != s.want {
			t.Errorf("step %d, %s: got %d, want %d", i, s.function, got, s.want)
		}
	}
}

func TestHostFunctions(t *testing.T) {
	config := string(abi.Marshal(&abi.Pairs{Items: []abi.Pair{{Key: "a", Value: []byte("one")}, {Key: "b", Value: []byte("two")}}}))
	page := string(abi.Marshal(&abi.Page{Items: []abi.Pair{{Key: "a", Value: []byte("bc")}}}))
	for name, c := range map[string]struct {
		steps  []step
		buffer string
		err    error
	}{
		"input":          {steps: []step{do(5, "input_read", buf, 5), do(abi.CodeNotFound, "result_read", buf, 5)}, buffer: "input"},
		"no part copied": {steps: []step{do(5, "input_read", buf, 4), do(5, "result_read", buf, 4)}},
		"held":           {steps: []step{do(6, "context_get", 0, 0, 0), do(0, "state_delete", 0, 1), do(6, "result_read", buf, 6)}, buffer: "method"},
		"held replaced":  {steps: []step{do(5, "input_read", 0, 0), do(3, "config_get", 1, 1, 0, 0), do(3, "result_read", buf, 9)}, buffer: "two"},
		"held dropped":   {steps: []step{do(5, "input_read", 0, 0), do(abi.CodeNotFound, "state_get", 0, 1, buf, 9), do(abi.CodeNotFound, "result_read", buf, 9)}},
		"held no longer": {steps: []step{do(abi.CodeNotFound, "result_read", buf, 9), do(5, "input_read", 0, 0)}},
		"no field":       {steps: []step{do(abi.CodeNotFound, "context_get", 99, buf, 9)}},
		"config":         {steps: []step{do(abi.CodeNotFound, "config_get", 2, 1, buf, 9), do(3, "config_get", 0, 1, buf, 9)}, buffer: "one"},
		"config list":    {steps: []step{do(abi.Code(len(config)), "config_list", buf, 99)}, buffer: config},
		"state": {steps: []step{
			do(0, "state_put", 0, 1, 1, 2), do(2, "state_get", 0, 1, buf, 2),
			do(0, "state_delete", 0, 1), do(abi.CodeNotFound, "state_get", 0, 1, buf, 2),
		}, buffer: "bc"},
		"scan": {steps: []step{
			do(0, "state_put", 0, 1, 1, 2), do(0, "state_put", 1, 1, 0, 1),
			do(abi.Code(len(page)), "state_scan", 0, 1, 2, 1, 1, buf, 99),
		}, buffer: page},
		"codes pass through": {steps: []step{do(abi.CodeInvalid, "state_put", 0, 1, 0, 1), do(abi.CodeInvalid, "state_get", 0, 1, buf, 1)}, err: abi.CodeInvalid},
		"not offered": {steps: []step{
			do(abi.CodeDenied, "send", 0, 0), do(abi.CodeDenied, "publish", 0, 0), do(abi.CodeInvalid, "send", 0, 1),
			do(abi.CodeDenied, "http_request", 0, 1, buf, 1), do(abi.CodeUnsupported, "timer_cancel", 0, 1),
		}},
	} {
		t.Run(name, func(t *testing.T) {
			in := launch(t, plugin(func(m *wt.Module) [][]byte { return [][]byte{script(m, c.steps), wt.OK} }), patient, nil)
			for range 2 {
				if _, err := in.Invoke(abi.Call, []byte("input"), &fakeEnv{state: map[string]string{}, err: c.err}); err != nil {
					t.Fatal(err)
				}
				checkCodes(t, in, c.steps)
			}
			if got := string(in.memory.data[buf:][:len(c.buffer)+1]); got != c.buffer+"\x00" {
				t.Errorf("the buffer holds %q, want %q", got, c.buffer)
			}
		})
	}
}

func TestThereIsNoEnvWhileStarting(t *testing.T) {
	steps := []step{
		do(abi.CodeDenied, "context_get", 0, buf, 9), do(abi.CodeDenied, "config_get", 0, 1, buf, 9), do(abi.CodeDenied, "config_list", buf, 9),
		do(abi.CodeDenied, "state_get", 0, 1, buf, 9), do(abi.CodeDenied, "state_put", 0, 1, 0, 1), do(abi.CodeDenied, "state_delete", 0, 1),
		do(abi.CodeDenied, "state_scan", 0, 0, 0, 0, 1, buf, 9), do(0, "log", int32(abi.LevelWarn), 0, 3), do(0, "output_write", 0, 3),
	}
	var log lines
	in := launch(t, plugin(func(m *wt.Module) [][]byte {
		m.Start(m.Func("", "", "", script(m, steps)))
		return [][]byte{wt.OK}
	}), patient, log.log)
	checkCodes(t, in, steps)
	if output := ask(t, in, ""); output != "" || !slices.Equal(log, lines{"warn abc"}) {
		t.Errorf("output %q, log %q", output, log)
	}
}

func TestEveryPointerIsChecked(t *testing.T) {
	pointers := map[string][]int{
		"input_read": {0}, "output_write": {0}, "result_read": {0}, "panic_message": {0}, "context_get": {1},
		"config_get": {0, 2}, "config_list": {0}, "state_get": {0, 2}, "state_put": {0, 2}, "state_delete": {0},
		"state_scan": {0, 2, 5}, "log": {1}, "clock_now": {}, "random_fill": {0}, "metric_record": {1},
		"send": {0}, "publish": {0}, "timer_set": {0, 3}, "timer_cancel": {0}, "http_request": {0, 2},
	}
	for _, f := range abi.Functions() {
		if pointers[f.Name] == nil {
			t.Errorf("%s is not listed", f.Name)
		}
		for _, wild := range pointers[f.Name] {
			var args [][]byte
			for _, letter := range f.Params {
				args = append(args, map[rune][]byte{'i': wt.I32(1), 'I': wt.I64(0), 'F': f64(0)}[letter])
			}
			args[wild] = wt.I32(pageSize)
			in := launch(t, plugin(func(m *wt.Module) [][]byte { return append(args, wt.Call(m.Host(f.Name))) }), patient, nil)
			_, err := in.Invoke(abi.Call, nil, &fakeEnv{})
			wantError(t, err, wire.PluginTrap, "wild pointer")
		}
	}
}

func f64(v float64) []byte { return le.AppendUint64([]byte{0x44}, math.Float64bits(v)) }

func TestMetrics(t *testing.T) {
	for _, c := range []struct {
		kind  abi.MetricKind
		name  string
		value float64
		valid bool
	}{
		{abi.MetricCounter, "_Hits9", 2, true},
		{abi.MetricGauge, strings.Repeat("n", abi.MaxNameSize), -2, true},
		{abi.MetricGauge, strings.Repeat("n", abi.MaxNameSize+1), 1, false},
		{abi.MetricCounter, "n", -1, false},
		{abi.MetricGauge, "n", math.NaN(), false},
		{abi.MetricCounter, "n", math.Inf(1), false},
		{2, "n", 1, false},
		{abi.MetricGauge, "", 1, false},
		{abi.MetricGauge, "9n", 1, false},
		{abi.MetricGauge, "a-b", 1, false},
	} {
		in := launch(t, plugin(func(m *wt.Module) [][]byte {
			m.Data(0, c.name)
			return [][]byte{wt.I32(codesAt), wt.I32(int32(c.kind)), wt.I32(0), wt.I32(int32(len(c.name))), f64(c.value),
				wt.Call(m.Host("metric_record")), wt.I32Store, wt.OK}
		}), patient, nil)
		env := &fakeEnv{metrics: map[string]float64{}}
		code, want := abi.CodeInvalid, map[string]float64{}
		if c.valid {
			code, want[c.name] = abi.CodeOK, c.value
		}
		if _, err := in.Invoke(abi.Call, nil, env); err != nil || !maps.Equal(env.metrics, want) {
			t.Errorf("%+v: recorded %v, %v", c, env.metrics, err)
		}
		checkCodes(t, in, []step{do(code, "metric_record")})
	}
}

func TestClockAndRandomness(t *testing.T) {
	in := launch(t, plugin(func(m *wt.Module) [][]byte {
		return [][]byte{wt.I32(0), wt.Call(m.Host("clock_now")), wt.I64Store, wt.Call(m.Host("random_fill"), 8, 16), wt.Drop, wt.Call(m.Host("output_write"), 0, 24)}
	}), patient, nil)
	first, second := ask(t, in, ""), ask(t, in, "")
	if age := time.Since(time.Unix(0, int64(le.Uint64([]byte(first))))); age.Abs() > time.Minute || first[8:] == second[8:] {
		t.Errorf("the clock is %s old; random bytes %x and %x", age, first[8:], second[8:])
	}
}

func TestLogs(t *testing.T) {
	// Each of these guests passes its input to the host.
	relay := func(call func(m *wt.Module) []byte, log LogFunc) *Instance {
		var m wt.Module
		read := m.Host("input_read")
		m.Callback(abi.Call, wt.I32(16), wt.LocalGet(0), wt.Call(read), wt.Drop, call(&m), wt.Drop, wt.OK)
		return launch(t, m.Plugin(64), patient, log)
	}
	viaLog := func(m *wt.Module) []byte {
		return slices.Concat(wt.I32(99), wt.I32(16), wt.LocalGet(0), wt.Call(m.Host("log")))
	}
	viaStdout := func(m *wt.Module) []byte {
		return slices.Concat(wt.I32(0), wt.I32(16), wt.I32Store, wt.I32(4), wt.LocalGet(0), wt.I32Store, wt.Call(m.WASI("fd_write", "iiii"), 1, 0, 1, 8))
	}
	long := strings.Repeat("x", abi.MaxLogLineSize-1)
	const mostLines = abi.MaxLogSize / abi.MinLogLineCost
	for name, c := range map[string]struct {
		via   func(m *wt.Module) []byte
		input string
		want  lines
		flood bool
	}{
		"invalid UTF-8":     {via: viaLog, input: "a\xffb", want: lines{"error a\uFFFDb"}},
		"cut":               {via: viaLog, input: long + "éé", want: lines{"error " + long}},
		"lines":             {via: viaStdout, input: "a\n\nb", want: lines{"info a", "info ", "info b"}},
		"long line":         {via: viaStdout, input: long + "yz" + long + "\nnext\n", want: lines{"info " + long + "y", "info next"}},
		"most lines":        {via: viaStdout, input: strings.Repeat("\n", mostLines), want: slices.Repeat(lines{"info "}, mostLines)},
		"a line too many":   {via: viaStdout, input: strings.Repeat("\n", mostLines+1), flood: true},
		"line with no end":  {via: viaStdout, input: strings.Repeat("x", 2*abi.MaxLogSize), flood: true},
		"many longer lines": {via: viaStdout, input: strings.Repeat(long+"\n", 200), flood: true},
	} {
		t.Run(name, func(t *testing.T) {
			var log lines
			in := relay(c.via, log.log)
			if c.flood {
				_, err := in.Invoke(abi.Call, []byte(c.input), &fakeEnv{})
				wantError(t, err, wire.TooLarge, "1MiB")
				return
			}
			for range 2 {
				log = nil
				if ask(t, in, c.input); !slices.Equal(log, c.want) {
					t.Errorf("got %d lines: %.30q", len(log), log[:min(len(log), 5)])
				}
			}
		})
	}
}

func TestWASIHasTheStandardFunctions(t *testing.T) {
	runtime := wazero.NewRuntime(t.Context())
	defer func() { _ = runtime.Close(t.Context()) }()
	reference, err := wasi_snapshot_preview1.NewBuilder(runtime).Compile(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	ours := hostModules[wasiModule]
	for name, want := range reference.ExportedFunctions() {
		if got := ours[name].signature; got.Params != string(want.ParamTypes()) || got.Results != string(want.ResultTypes()) {
			t.Errorf("%s has the type %s", name, describe(got))
		}
	}
	if len(ours) != len(reference.ExportedFunctions()) {
		t.Errorf("%d functions, want %d", len(ours), len(reference.ExportedFunctions()))
	}
}

func TestPollReportsTheEarliestSubscription(t *testing.T) {
	subscription := func(tag byte, wait time.Duration, absolute byte) string {
		s := make([]byte, subscriptionSize)
		s[0], s[40] = tag, absolute
		le.PutUint64(s[24:], uint64(wait))
		return string(s)
	}
	in := launch(t, plugin(func(m *wt.Module) [][]byte {
		m.Data(0, subscription(1, time.Hour, 0)+subscription(2, time.Duration(time.Now().UnixNano()), 1))
		return [][]byte{wt.Call(m.WASI("poll_oneoff", "iiii"), 0, 200, 2, 300)}
	}), patient, nil)
	ask(t, in, "")
	if tag, events := in.memory.data[200], in.memory.data[300]; tag != 2 || events != 1 {
		t.Errorf("%d events, the first tagged %d", events, tag)
	}
}
