package meter_test

import (
	"context"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
)

// machine is a runtime with the refill import, and test.observe, which records its argument.
type machine struct {
	wazero.Runtime
	fuel     int32 // what each refill gives
	refills  int
	observed []uint32
}

func newMachine(t testing.TB, config wazero.RuntimeConfig) *machine {
	m := &machine{Runtime: wazero.NewRuntimeWithConfig(t.Context(), config)}
	t.Cleanup(func() { _ = m.Close(context.Background()) })
	define := func(module, name string, f any) {
		if _, err := m.NewHostModuleBuilder(module).NewFunctionBuilder().WithFunc(f).Export(name).Instantiate(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	define(meter.RefillModule, meter.RefillName, func() int32 {
		m.refills++
		return m.fuel
	})
	define("test", "observe", func(v uint32) uint32 {
		m.observed = append(m.observed, v)
		return v*31 + uint32(len(m.observed))
	})
	return m
}

func (m *machine) start(t *testing.T, module *meter.Module) api.Module {
	t.Helper()
	instance, err := m.InstantiateWithConfig(t.Context(), module.Wasm, wazero.NewModuleConfig().WithName("").WithStartFunctions(module.Start))
	if err != nil {
		t.Fatal(err)
	}
	return instance
}

func rewrite(t testing.TB, wasm []byte) *meter.Module {
	t.Helper()
	module, err := meter.Rewrite(wasm, nil)
	if err != nil {
		t.Fatal(err)
	}
	return module
}

// transcript runs a generated module and gives all that can be seen of it.
func transcript(t *testing.T, module *meter.Module, fuel int32) (lines []string, refills int) {
	m := newMachine(t, wazero.NewRuntimeConfig())
	m.fuel = fuel
	instance := m.start(t, module)
	for argument := range uint64(4) {
		results, err := instance.ExportedFunction("run").Call(t.Context(), argument)
		if err != nil {
			trap, _, _ := strings.Cut(err.Error(), "\n")
			t.Fatalf("run(%d): %s", argument, trap)
		}
		memory, _ := instance.Memory().Read(0, instance.Memory().Size())
		line := fmt.Sprintf("result %d, memory %x, %d observations %x, globals", uint32(results[0]), crc32.ChecksumIEEE(memory),
			len(m.observed), crc32.ChecksumIEEE(fmt.Append(nil, m.observed)))
		for _, name := range valueTypes {
			line += fmt.Sprintf(" %x", instance.ExportedGlobal(string(name)).Get())
		}
		lines = append(lines, line)
	}
	return lines, m.refills
}

func TestGeneratedProgramsBehaveTheSame(t *testing.T) {
	// WebAssembly 2.0 has 23 loads and stores, 136 numeric and 236 vector operators.
	all := operators()
	if len(all) != 23+136+236 {
		t.Fatalf("wazero accepts %d operators", len(all))
	}
	groups := slices.Collect(slices.Chunk(all, 10))
	for seed := range 3 * len(groups) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			wasm := generate(uint64(seed), groups[seed%len(groups)])
			want, _ := transcript(t, &meter.Module{Wasm: wasm}, 0)
			got, refills := transcript(t, rewrite(t, wasm), int32(seed%3))
			if !slices.Equal(got, want) {
				t.Errorf("metered:\n%s\noriginal:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
			}
			if refills == 0 {
				t.Error("the metered module never refilled")
			}
		})
	}
}
