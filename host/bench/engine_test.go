package bench

import (
	"bytes"
	"os"
	"regexp"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"

	extism "github.com/extism/go-sdk"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

var limits = sandbox.Limits{Timeout: time.Minute, Memory: 256 << 20}

// engines are those of this build.
func engines() (names []string) {
	for _, name := range []string{sandbox.Wazero, sandbox.Wasmtime} {
		if sandbox.Available(name) != "" {
			names = append(names, name)
		}
	}
	return names
}

func probes(b *testing.B) map[string][]byte {
	return map[string][]byte{"go": testkit.Probe(b), "rust": testkit.RustPlugin(b, "host/internal/testkit/testdata/probe-rust")}
}

func compile(b *testing.B, wasm []byte, name string) *sandbox.Module {
	engine, err := sandbox.NewEngine(sandbox.Options{})
	testkit.Check(b, err)
	module, err := engine.Compile(b.Context(), wasm, name)
	testkit.Check(b, err)
	b.Cleanup(module.Close)
	// Closing waits for the engine's clean-up, which would disturb the first rounds.
	testkit.Check(b, engine.Close())
	return module
}

func instantiate(b *testing.B, wasm []byte, engine string) *sandbox.Instance {
	instance, err := compile(b, wasm, engine).Instantiate(limits, nil)
	testkit.Check(b, err)
	b.Cleanup(instance.Close)
	return instance
}

// method is the Env of a call that needs no more than its name.
type method struct {
	sandbox.Env
	name string
}

func (m *method) Context(_ abi.Field, dst []byte) ([]byte, bool) { return append(dst, m.name...), true }

// microseconds gives the median time of each function over rounds in which they take turns.
func microseconds(runs map[string]func()) map[string]float64 {
	samples, medians := map[string][]float64{}, map[string]float64{}
	for range 7 {
		for name, run := range runs {
			calls, began := 0.0, time.Now()
			for ; time.Since(began) < 50*time.Millisecond; calls += 10 {
				for range 10 {
					run()
				}
			}
			samples[name] = append(samples[name], float64(time.Since(began).Microseconds())/calls)
			medians[name] = medianOf(samples[name])
		}
	}
	return medians
}

// BenchmarkEcho times a call that returns its body, in process and with limits on,
// against the same in Extism's library with none. With no body it does nothing.
func BenchmarkEcho(b *testing.B) {
	var empty wasmtest.Extism
	empty.Kernel("input_length", "", "I") // by which it is recognised
	b.Run("no-op", func(b *testing.B) { compareEchoes(b, nil, empty.Method()) })
	b.Run("1KiB", func(b *testing.B) { compareEchoes(b, bytes.Repeat([]byte("12345678"), 128), wasmtest.ExtismEcho()) })
}

func compareEchoes(b *testing.B, body, theirs []byte) {
	check := func(output []byte, err error) {
		if err != nil || !bytes.Equal(output, body) {
			b.Fatalf("the echo is %.20q, %v", output, err)
		}
	}
	echo := func(wasm []byte, engine, name string) func() {
		instance, env := instantiate(b, wasm, engine), &method{name: name}
		return func() {
			result, err := instance.Invoke(abi.Call, body, env)
			check(result.Output, err)
		}
	}
	library, err := extism.NewPlugin(b.Context(), extism.Manifest{Wasm: []extism.Wasm{extism.WasmData{Data: theirs}}}, extism.PluginConfig{}, nil)
	testkit.Check(b, err)
	runs := map[string]func(){
		"extism":        func() { _, output, err := library.Call("run", body); check(output, err) },
		"extism-hosted": echo(theirs, "", "run"),
	}
	if body == nil { // the smallest of its own plugins, which a toolchain built
		hello, err := extism.NewPlugin(b.Context(), extism.Manifest{Wasm: []extism.Wasm{extism.WasmFile{Path: testkit.ExtismFile(b, "wasm/hello.wasm")}}}, extism.PluginConfig{EnableWasi: true}, nil)
		testkit.Check(b, err)
		runs["extism-hello"] = func() { _, _, err := hello.Call("run_test", nil); check(nil, err) }
	}
	for language, wasm := range probes(b) {
		for _, engine := range engines() {
			runs[language+"-"+engine] = echo(wasm, engine, "echo")
		}
	}
	took := microseconds(runs)
	b.ReportMetric(testing.AllocsPerRun(1000, runs["rust-wazero"]), "rust-wazero-allocs")
	b.ReportMetric(0, "ns/op")
	for name, time := range took {
		b.ReportMetric(time, name+"-µs")
		b.ReportMetric(took["extism"]/time, name+"-×extism")
	}
}

// BenchmarkCompute times a Go guest's workloads on each engine.
func BenchmarkCompute(b *testing.B) {
	runs := map[string]func(){}
	for _, engine := range engines() {
		run := computeInSandbox(b, testkit.Plugin(b, "host/bench/testdata/compute"), engine)
		for workload, name := range computeWorkloads {
			runs[name+"-"+engine] = func() { _, err := run(workload); testkit.Check(b, err) }
		}
	}
	b.ReportMetric(0, "ns/op")
	for name, time := range microseconds(runs) {
		b.ReportMetric(time, name+"-µs")
	}
}

func residentMB(b *testing.B, pid int) float64 {
	status, err := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/status")
	if runtime.GOOS != "linux" {
		testkit.Missing(b, "needs Linux's /proc")
	}
	testkit.Check(b, err)
	kilobytes, _ := strconv.ParseFloat(string(regexp.MustCompile(`VmRSS:\s*(\d+)`).FindSubmatch(status)[1]), 64)
	return kilobytes * 1024 / 1e6
}

// BenchmarkChurn starts, calls and closes an instance 2,000 times, and compares the
// peak of resident memory in the last 1,000 with that in the first.
func BenchmarkChurn(b *testing.B) {
	for language, wasm := range probes(b) {
		for _, engine := range engines() {
			b.Run(language+"-"+engine, func(b *testing.B) {
				module, body := compile(b, wasm, engine), []byte(strings.Repeat("x", 64<<10))
				debug.FreeOSMemory()
				var peak [2]float64
				began := time.Now()
				for cycle := range 2_000 {
					instance, err := module.Instantiate(limits, nil)
					testkit.Check(b, err)
					_, err = instance.Invoke(abi.Call, body, &method{name: "echo"})
					testkit.Check(b, err)
					if instance.Close(); cycle%100 == 0 {
						peak[cycle/1000] = max(peak[cycle/1000], residentMB(b, os.Getpid()))
					}
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(time.Since(began).Seconds()/2, "cycle-ms")
				b.ReportMetric(peak[1], "resident-MB")
				b.ReportMetric(peak[1]/peak[0], "growth")
			})
		}
	}
}
