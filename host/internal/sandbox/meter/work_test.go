package meter_test

import (
	"bytes"
	"errors"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/tetratelabs/wazero"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

// function makes a module of one function, whose local 0 is a parameter and whose others count from 1.
func function(locals int, code ...[]byte) []byte {
	return build(func(m *wt.Module) {
		m.Memory(1)
		m.Func("i", "", strings.Repeat("i", locals), code...)
	})
}

// each joins the code for 1 to n.
func each(n int, code func(i uint32) []byte) []byte {
	var all []byte
	for i := range uint32(n) {
		all = append(all, code(i+1)...)
	}
	return all
}

func times(n int, code ...[]byte) []byte { return bytes.Repeat(slices.Concat(code...), n) }

// writeLocals gives each of n locals a value of its own.
func writeLocals(n int) []byte {
	return each(n, func(i uint32) []byte {
		return slices.Concat(wt.LocalGet(i-1), wt.LocalGet(0), wt.I32Add, wt.LocalSet(i))
	})
}

// readLocals stores the sum of n locals.
func readLocals(n int) []byte {
	sum := each(n, func(i uint32) []byte { return slices.Concat(wt.LocalGet(i), wt.I32Add) })
	return slices.Concat(wt.LocalGet(0), wt.LocalGet(0), sum, wt.I32Store)
}

// switchOver branches on local 0 to one of n cases, each of which returns.
func switchOver(n int, arm func(i uint32) []byte) []byte {
	labels := make([]uint32, n)
	for i := range labels {
		labels[i] = uint32(i)
	}
	arms := each(n, func(i uint32) []byte { return slices.Concat(wt.End, arm(i), wt.Return) })
	return slices.Concat(times(n, wt.Op(0x02, 0x40)), wt.LocalGet(0), wt.BrTable(labels...), arms)
}

// unoptimizedSwitch is what a C compiler makes of a switch when it doesn't optimize: each value has
// its own local, and so has the result of each conditional expression.
func unoptimizedSwitch(cases int) []byte {
	const localsPerCase = 8
	return function(cases*localsPerCase, switchOver(cases, func(i uint32) []byte {
		base := (i - 1) * localsPerCase
		loads := each(localsPerCase-1, func(j uint32) []byte {
			return slices.Concat(wt.LocalGet(0), wt.Op(0x28, 2, 4*j), wt.LocalSet(base+j))
		})
		result := base + localsPerCase
		choice := wt.If(wt.LocalGet(base+2), wt.LocalSet(result), wt.Else, wt.LocalGet(base+3), wt.LocalSet(result))
		return slices.Concat(loads, wt.LocalGet(base+1), choice, wt.LocalGet(base+4), wt.LocalGet(result), wt.I32Store)
	}))
}

// decisionTree is a balanced tree of ifs with n leaves.
func decisionTree(n int) []byte {
	if n == 1 {
		return nil
	}
	return slices.Concat(wt.LocalGet(0), wt.If(decisionTree(n/2), wt.Else, decisionTree(n-n/2)))
}

// manyEdges is a loop or a block with many branches to its label, across which locals stay live and unchanged.
// Its unused locals keep the coarse estimate from admitting a large one.
func manyEdges(enclose func(...[]byte) []byte, locals, edges int) []byte {
	const unused = 20_000
	branches := enclose(times(edges, wt.LocalGet(0), wt.BrIf(0)))
	return function(locals+unused, writeLocals(locals), branches, readLocals(locals))
}

var emptyIf = slices.Concat(wt.LocalGet(0), wt.If())

// shapes each stress one part of the compiler, at a size that grows with n.
var shapes = map[string]func(n int) []byte{
	"additions": func(n int) []byte {
		return function(0, wt.LocalGet(0), wt.LocalGet(0), times(100*n, wt.LocalGet(0), wt.I32Add), wt.I32Store)
	},
	"divisions": func(n int) []byte {
		return function(0, wt.LocalGet(0), wt.LocalGet(0), times(10*n, wt.LocalGet(0), wt.Op(0x6d)), wt.I32Store)
	},
	"loads":              func(n int) []byte { return function(0, wt.LocalGet(0), times(10*n, wt.I32Load), wt.Drop) },
	"branches":           func(n int) []byte { return function(0, wt.Block(times(5*n, wt.LocalGet(0), wt.BrIf(0)))) },
	"unoptimized switch": unoptimizedSwitch,
	"live locals":        func(n int) []byte { return function(n, writeLocals(n), times(n, emptyIf), readLocals(n)) },
	"unwritten locals":   func(n int) []byte { return function(n, times(n, emptyIf), readLocals(n)) },
	"many live locals": func(n int) []byte {
		return function(10*n, writeLocals(10*n), times(n/20, emptyIf), readLocals(10*n))
	},
	"loop arguments": func(n int) []byte {
		return function(n, wt.Loop(readLocals(n), writeLocals(n), times(n/5, wt.LocalGet(0), wt.BrIf(0))))
	},
	"back edges":    func(n int) []byte { return manyEdges(wt.Loop, n/5, n) },
	"forward edges": func(n int) []byte { return manyEdges(wt.Block, n/5, n) },
	"known bounds": func(n int) []byte {
		return function(n, wt.LocalGet(0), times(800, wt.I32Load), wt.LocalSet(0), decisionTree(n))
	},
}

// bytesPerUnit is the peak memory that a unit of work stands for.
const bytesPerUnit = 50

// compile gives the bytes that wazero allocates for a module, which bound its peak memory.
func compile(t testing.TB, m *meter.Module) int64 {
	engine := wazero.NewRuntimeWithConfig(t.Context(), wazero.NewRuntimeConfigCompiler())
	defer func() { _ = engine.Close(t.Context()) }()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	if _, err := engine.CompileModule(t.Context(), m.Wasm); err != nil {
		t.Fatal(err)
	}
	runtime.ReadMemStats(&after)
	return int64(after.TotalAlloc - before.TotalAlloc)
}

// This fails if a new wazero, or a change of the weights, takes the estimate far from the truth.
func TestTracedWorkFollowsWhatWazeroAllocates(t *testing.T) {
	for name, shape := range shapes {
		m := rewrite(t, shape(300))
		estimate := meter.TracedWork(m) * bytesPerUnit
		allocated := compile(t, m)
		if allocated > 2*estimate || estimate > 4*allocated {
			t.Errorf("%s: the estimate is %d KiB, and wazero allocated %d KiB", name, estimate>>10, allocated>>10)
		}
	}
}

func TestUnoptimizedCodeIsAdmitted(t *testing.T) {
	if !rewrite(t, unoptimizedSwitch(3000)).PastCoarseLimit {
		t.Error("the function is too small to need tracing")
	}
	if rewrite(t, unoptimizedSwitch(100)).PastCoarseLimit {
		t.Error("a function within the coarse limit is said to be past it")
	}
}

// Each of these would take wazero half a gigabyte, or many seconds, at the least.
func TestCostlyShapesAreRefused(t *testing.T) {
	for name, wasm := range map[string][]byte{
		"live locals":      shapes["live locals"](10_000),
		"unwritten locals": shapes["unwritten locals"](10_000),
		"many live locals": shapes["many live locals"](4000),
		"loop arguments":   shapes["loop arguments"](10_000),
		"live in a loop":   function(5000, wt.Loop(readLocals(5000), times(5000, emptyIf), wt.LocalGet(0), wt.BrIf(0))),
		"written in one branch": function(5000, times(5000, emptyIf),
			wt.LocalGet(0), wt.If(writeLocals(5000)), readLocals(5000)),
		"written in dead code": function(5000, times(5000, emptyIf),
			wt.Block(wt.Br(0), writeLocals(5000)), readLocals(5000)),
		"back edges":          manyEdges(wt.Loop, 330, 6000),
		"forward edges":       manyEdges(wt.Block, 330, 6000),
		"deep dominator tree": function(1000, wt.Block(times(70_000, wt.LocalGet(0), wt.BrIf(0)))),
		"known bounds":        shapes["known bounds"](10_000),
	} {
		if _, err := meter.Rewrite(wasm, nil); !errors.Is(err, meter.ErrTooComplex) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// Nodes have stored modules that only the coarse estimate admits.
func TestTheLowerEstimateCounts(t *testing.T) {
	m := rewrite(t, shapes["loop arguments"](4000))
	if work := meter.TracedWork(m); work <= meter.MaxFunctionWork || m.PastCoarseLimit {
		t.Errorf("the traced estimate is %d; past the coarse limit: %t", work, m.PastCoarseLimit)
	}
}

// Tracing one of these functions takes 4 million steps, and admits it.
func TestTracingAModuleIsBounded(t *testing.T) {
	code := slices.Concat(writeLocals(500), times(2000, emptyIf), readLocals(500))
	module := func(functions int) []byte {
		return build(func(m *wt.Module) {
			m.Memory(1)
			for range functions {
				m.Func("i", "", strings.Repeat("i", 5000), code)
			}
		})
	}
	rewrite(t, module(2))
	if _, err := meter.Rewrite(module(20), nil); !errors.Is(err, meter.ErrTooComplex) {
		t.Errorf("got %v", err)
	}
}

func TestTracingLeavesGeneratedProgramsAsTheyAre(t *testing.T) {
	for seed := range uint64(100) {
		wasm := generate(seed, nil)
		traced, err := meter.RewriteTracingAll(wasm)
		if err != nil || !bytes.Equal(traced.Wasm, rewrite(t, wasm).Wasm) {
			t.Errorf("seed %d: tracing changed the result: %v", seed, err)
		}
	}
}

// BenchmarkCompile gives the memory and the time that wazero takes for each unit of the traced estimate.
func BenchmarkCompile(b *testing.B) {
	for name, shape := range shapes {
		b.Run(name, func(b *testing.B) {
			m := rewrite(b, shape(1000))
			var allocated int64
			for b.Loop() {
				allocated = compile(b, m)
			}
			work := float64(meter.TracedWork(m))
			b.ReportMetric(float64(allocated)/work, "B/unit")
			b.ReportMetric(float64(b.Elapsed())/float64(b.N)/work, "ns/unit")
		})
	}
}
