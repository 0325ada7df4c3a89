package meter_test

import (
	"encoding/binary"
	"testing"

	"github.com/tetratelabs/wazero"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

// FuzzRewrite checks that the rewriter never panics, and that whatever it
// accepts is exactly as valid afterwards as it was before.
func FuzzRewrite(f *testing.F) {
	for _, wasm := range [][]byte{
		wt.Echo(), wt.SpinInStart(), wt.Recursion(), wt.TableGrowth(), wt.StateFlood(), wt.Component(), wt.Truncated(),
		generate(1, nil), generate(2, nil),
	} {
		f.Add(wasm)
	}
	f.Fuzz(func(t *testing.T, wasm []byte) {
		module, err := meter.RewriteTracingAll(wasm)
		if err != nil {
			return
		}
		runtime := wazero.NewRuntimeWithConfig(t.Context(), wazero.NewRuntimeConfigInterpreter().WithDebugInfoEnabled(false))
		defer func() { _ = runtime.Close(t.Context()) }()
		if before, after := accepts(runtime, withoutCustomSections(wasm)), accepts(runtime, module.Wasm); before != after {
			t.Fatalf("valid before: %t, after: %t", before, after)
		}
	})
}

// withoutCustomSections keeps malformed names, which the rewriter drops, from wazero.
func withoutCustomSections(wasm []byte) []byte {
	out := []byte(wt.Header)
	for rest := wasm[len(out):]; len(rest) > 0; {
		size, n := binary.Uvarint(rest[1:])
		end := 1 + n + int(size)
		if rest[0] != wt.SectionCustom {
			out = append(out, rest[:end]...)
		}
		rest = rest[end:]
	}
	return out
}
