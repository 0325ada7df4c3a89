package meter_test

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"github.com/tetratelabs/wazero"

	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

// operator is an instruction that only pops and pushes values.
type operator struct {
	code           []byte
	params, result string
	accessesMemory bool
}

// operators finds every numeric, memory and vector instruction that wazero
// accepts by asking its validator, so the list owes nothing to the rewriter.
var operators = sync.OnceValue(func() []operator {
	runtime := wazero.NewRuntimeWithConfig(context.Background(), wazero.NewRuntimeConfigInterpreter())
	defer func() { _ = runtime.Close(context.Background()) }()

	var found []operator
	probe := func(opcode []byte, params, results []string, immediates ...[]byte) {
		for _, immediate := range immediates {
			for _, p := range params {
				for _, r := range results {
					op := operator{slices.Concat(opcode, immediate), p, r, len(immediate) == 2 || len(immediate) == 3}
					var m wt.Module
					m.Memory(1)
					var body []byte
					for i := range p {
						body = append(body, wt.LocalGet(uint32(i))...)
					}
					m.Func(p, r, "", body, op.code)
					if accepts(runtime, m.Bytes()) {
						found = append(found, op)
						return
					}
				}
			}
		}
	}
	// Read as instructions, these offsets and lanes would be calls.
	access, lanes := []byte{0, 0x10}, bytes.Repeat([]byte{0x10, 1}, 8)
	scalars := []string{"i", "I", "f", "F"}
	for op := byte(0x28); op <= 0x3e; op++ {
		probe([]byte{op}, []string{"i", "ii", "iI", "if", "iF"}, append(scalars, ""), access)
	}
	for op := byte(0x45); op <= 0xcf; op++ {
		probe([]byte{op}, append(scalars, "ii", "II", "ff", "FF"), scalars, nil)
	}
	for op := range uint32(8) {
		probe(wt.Op(0xfc, op), scalars, scalars, nil)
	}
	for op := range uint32(256) {
		probe(wt.Op(0xfd, op), []string{"vv", "v", "vvv", "vi", "vI", "vf", "vF", "i", "I", "f", "F", "iv", ""},
			[]string{"v", "i", "I", "f", "F", ""}, nil, []byte{1}, access, []byte{0, 0x10, 1}, lanes)
	}
	return found
})

// accepts reports whether wazero finds a module valid. Its validator can panic
// on a body that ends early.
func accepts(runtime wazero.Runtime, wasm []byte) (ok bool) {
	defer func() { ok = recover() == nil && ok }()
	code, err := runtime.CompileModule(context.Background(), wasm)
	return err == nil && code.Close(context.Background()) == nil
}
