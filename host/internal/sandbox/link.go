package sandbox

import (
	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
)

// The codes of value types in a meter.Signature.
const typeI32, typeI64, typeF64 = 0x7f, 0x7e, 0x7c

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

// hostModules holds the functions that any engine supplies, by module and name.
var hostModules = map[string]map[string]hostFunction{
	abi.ImportModule:   abiFunctions(),
	wasiModule:         wasiFunctions(),
	meter.RefillModule: {meter.RefillName: {signature("", "i"), (*Instance).refill}},
}

// signature reads a type in the notation of abi.Function.
func signature(params, results string) meter.Signature {
	codes := map[rune]byte{'i': typeI32, 'I': typeI64, 'F': typeF64}
	convert := func(letters string) string {
		var types []byte
		for _, letter := range letters {
			types = append(types, codes[letter])
		}
		return string(types)
	}
	return meter.Signature{Params: convert(params), Results: convert(results)}
}

// serve runs the function and leaves its result in stack. Fuel does not measure
// the host's work, so every call looks at the clock.
func (f hostFunction) serve(in *Instance, stack []uint64) {
	in.tick()
	stack[0] = uint64(f.run(in, stack)) // each function has a parameter or a result
}
