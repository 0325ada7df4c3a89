package bench

import (
	"context"
	"encoding/binary"
	"math"
	"testing"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// computeWorkloads are in the order of the guests' tables.
var computeWorkloads = []string{"json", "hash", "regex", "map"}

// computeFunc runs a workload and gives its result.
type computeFunc func(workload int) (uint32, error)

// BenchmarkMeter runs a Go and a Rust guest in the sandbox, on plain wazero, and on
// wazero with WithCloseOnContextDone. Each round runs all three, starting with
// a different one, and the figures are the medians of the rounds' ratios.
func BenchmarkMeter(b *testing.B) {
	b.Run("go", func(b *testing.B) { compareMetering(b, testkit.Plugin(b, "host/bench/testdata/compute")) })
	b.Run("rust", func(b *testing.B) { compareMetering(b, testkit.RustPlugin(b, "host/bench/testdata/compute-rust")) })
}

func compareMetering(b *testing.B, wasm []byte) {
	const metered, unmetered, interruptible, engines = 0, 1, 2, 3
	run := [engines]computeFunc{
		metered:       computeInSandbox(b, wasm, sandbox.Wazero),
		unmetered:     computeOnWazero(b, wasm, false),
		interruptible: computeOnWazero(b, wasm, true),
	}
	cost, speedup, root := 1.0, 1.0, 1/float64(len(computeWorkloads))
	for workload, name := range computeWorkloads {
		var speedups, costs []float64
		for round := range 31 {
			var took [engines]float64
			var results [engines]uint32
			for turn := range engines {
				engine := (round + turn) % engines
				began := time.Now()
				result, err := run[engine](workload)
				testkit.Check(b, err)
				took[engine], results[engine] = time.Since(began).Seconds(), result
			}
			if results[metered] != results[unmetered] || results[metered] != results[interruptible] {
				b.Fatalf("the engines disagree: %v", results)
			}
			speedups = append(speedups, took[interruptible]/took[metered])
			costs = append(costs, took[metered]/took[unmetered])
		}
		b.ReportMetric(medianOf(costs), name+"-metered/unmetered")
		cost, speedup = cost*medianOf(costs), speedup*medianOf(speedups)
	}
	reportMedians(b, map[string][]float64{"mean-metered/unmetered": {math.Pow(cost, root)}, "mean-close-on-done/metered": {math.Pow(speedup, root)}})
}

func computeInSandbox(b *testing.B, wasm []byte, engine string) computeFunc {
	instance := instantiate(b, wasm, engine)
	return func(workload int) (uint32, error) {
		result, err := instance.Invoke(abi.Call, make([]byte, workload), nil)
		if err != nil {
			return 0, err
		}
		return binary.LittleEndian.Uint32(result.Output), nil
	}
}

func computeOnWazero(b *testing.B, wasm []byte, closeOnDone bool) computeFunc {
	ctx := b.Context()
	runtime := wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfig().WithCloseOnContextDone(closeOnDone))
	b.Cleanup(func() { _ = runtime.Close(context.Background()) })
	wasi_snapshot_preview1.MustInstantiate(ctx, runtime)
	var result uint32
	_, err := runtime.NewHostModuleBuilder(abi.ImportModule).NewFunctionBuilder().
		WithFunc(func(_ context.Context, m api.Module, pointer, _ uint32) uint32 {
			result, _ = m.Memory().ReadUint32Le(pointer)
			return 0
		}).Export("output_write").Instantiate(ctx)
	if err != nil {
		b.Fatal(err)
	}
	config := wazero.NewModuleConfig().WithStartFunctions("_initialize").WithSysNanotime().WithSysWalltime()
	module, err := runtime.InstantiateWithConfig(ctx, wasm, config)
	if err != nil {
		b.Fatal(err)
	}
	call := module.ExportedFunction(abi.Call.Export())
	return func(workload int) (uint32, error) {
		_, err := call.Call(ctx, uint64(workload))
		return result, err
	}
}
