package sandbox

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestGoGuest(t *testing.T) {
	wasm := testkit.Plugin(t, "host/internal/sandbox/testdata/guest")
	m := mustCompile(t, newEngine(t, ""), wasm)

	t.Run("computes as the unmetered module does", func(t *testing.T) {
		in, unmetered := mustInstantiate(t, m, patient, nil), runUnmetered(t, wasm)
		for _, input := range []string{"1", "a seed", "deep"} {
			if got, want := ask(t, in, input), unmetered(input); got != want || got == "" {
				t.Errorf("%q: got %q, want %q", input, got, want)
			}
		}
	})

	t.Run("has clocks, randomness and nothing else", func(t *testing.T) {
		var log lines
		in := mustInstantiate(t, m, patient, log.log)
		if clock := must(time.Parse(time.RFC3339Nano, ask(t, in, "time"))); time.Since(clock).Abs() > time.Minute {
			t.Errorf("its clock says %s", clock)
		}
		if ask(t, in, "nap") != "true" {
			t.Error("a sleep ended early")
		}
		if ask(t, in, "random") == ask(t, mustInstantiate(t, m, patient, nil), "random") {
			t.Error("two instances drew the same random text")
		}
		if got := ask(t, in, "world"); got != "0 0 true true 0 EOF" {
			t.Errorf("it sees %q", got)
		}
		if ask(t, in, "print"); !slices.Equal(log, lines{"info starting", "info out", "error err", "info partial"}) {
			t.Errorf("it logged %q", log)
		}
	})

	for input, c := range map[string]struct {
		limits Limits
		code   wire.Code
		want   []string
	}{
		"panic":   {patient, wire.PluginTrap, []string{"panic: the guest gave up"}},
		"exit":    {patient, wire.PluginTrap, []string{"exited with code 3"}},
		"hoard":   {patient, wire.PluginTrap, []string{"out of memory", "memory limit of 64MiB"}},
		"recurse": {patient, wire.PluginTrap, []string{"stack overflow"}},
		"spin":    {hasty, wire.PluginTimeout, []string{"50ms"}},
		"sleep":   {hasty, wire.PluginTimeout, []string{"50ms"}},
	} {
		t.Run(input, func(t *testing.T) {
			_, err := mustInstantiate(t, m, c.limits, nil).Invoke(abi.Call, []byte(input), &fakeEnv{})
			t.Log(err)
			wantError(t, err, c.code, c.want...)
		})
	}
}

// runUnmetered runs the guest as it was built, on wazero's own WASI.
func runUnmetered(t *testing.T, wasm []byte) func(input string) string {
	ctx := t.Context()
	runtime := wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfig())
	t.Cleanup(func() { _ = runtime.Close(context.Background()) })
	wasi_snapshot_preview1.MustInstantiate(ctx, runtime)
	var input, output string
	must(runtime.NewHostModuleBuilder(abi.ImportModule).
		NewFunctionBuilder().WithFunc(func(_ context.Context, m api.Module, pointer, size uint32) uint32 {
		m.Memory().WriteString(pointer, input)
		return size
	}).Export("input_read").
		NewFunctionBuilder().WithFunc(func(_ context.Context, m api.Module, pointer, size uint32) uint32 {
		b, _ := m.Memory().Read(pointer, size)
		output = string(b)
		return 0
	}).Export("output_write").Instantiate(ctx))
	module := must(runtime.InstantiateWithConfig(ctx, wasm, wazero.NewModuleConfig().WithStartFunctions(initializeExport)))
	return func(text string) string {
		input = text
		must(module.ExportedFunction(abi.Call.Export()).Call(ctx, uint64(len(text))))
		return output
	}
}
