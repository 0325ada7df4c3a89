package sandbox

import (
	"context"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
)

// arguments are a host function's parameters.
type arguments []uint64

func (a arguments) u32(i int) uint32 { return uint32(a[i]) }

// handler is the body of a host function. It must read its arguments before
// it returns, and may end the guest with Instance.abort.
type handler func(*Instance, arguments) int64

type hostFunction struct {
	signature meter.Signature
	run       handler
}

// hostModules holds every function that a module can import, by module and name.
var hostModules = map[string]map[string]hostFunction{
	abi.ImportModule:   abiFunctions(),
	wasiModule:         wasiFunctions(),
	meter.RefillModule: {meter.RefillName: {signature("", "i"), (*Instance).refill}},
}

// signature reads a type in the notation of abi.Function.
func signature(params, results string) meter.Signature {
	codes := map[rune]api.ValueType{'i': api.ValueTypeI32, 'I': api.ValueTypeI64, 'F': api.ValueTypeF64}
	convert := func(letters string) string {
		var types []byte
		for _, letter := range letters {
			types = append(types, codes[letter])
		}
		return string(types)
	}
	return meter.Signature{Params: convert(params), Results: convert(results)}
}

// instanceKey finds the calling Instance in a host function's context.
type instanceKey struct{}

// link adds the host's modules to a runtime.
func link(ctx context.Context, runtime wazero.Runtime) error {
	for module, functions := range hostModules {
		builder := runtime.NewHostModuleBuilder(module)
		for name, f := range functions {
			builder.NewFunctionBuilder().WithGoFunction(f, []byte(f.signature.Params), []byte(f.signature.Results)).Export(name)
		}
		if _, err := builder.Instantiate(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Call implements api.GoFunction. Fuel does not measure the host's work, so
// every call looks at the clock.
func (f hostFunction) Call(ctx context.Context, stack []uint64) {
	in := ctx.Value(instanceKey{}).(*Instance)
	in.tick()
	stack[0] = uint64(f.run(in, stack)) // each function has a parameter or a result
}
