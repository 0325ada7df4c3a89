package wasmtest

// Extism is a module that imports from Extism's kernel.
type Extism struct{ Module }

// Kernel imports one of the kernel's functions.
func (m *Extism) Kernel(name, params, results string) uint32 {
	return m.Import("extism:host/env", name, params, results)
}

// Method finishes a plugin whose one method, "run", has three i64 locals.
func (m *Extism) Method(body ...[]byte) []byte {
	m.Export("run", KindFunction, m.Func("", "i", "III", append(body, I32(0))...))
	m.Memory(1)
	return m.Bytes()
}

// Instructions on i64.
var (
	I64Add = []byte{0x7c}
	I64LtU = []byte{0x54}
)

// ExtismEcho replies with its input, whose length must be a multiple of 8. It moves
// 8 bytes at a time, as Extism's development kits do.
func ExtismEcho() []byte {
	const length, block, at = 0, 1, 2
	var m Extism
	size, alloc, output := m.Kernel("input_length", "", "I"), m.Kernel("alloc", "I", "I"), m.Kernel("output_set", "II", "")
	load, store := m.Kernel("input_load_u64", "I", "I"), m.Kernel("store_u64", "II", "")
	return m.Method(Call(size), LocalTee(length), Call(alloc), LocalSet(block),
		Loop(LocalGet(block), LocalGet(at), I64Add, LocalGet(at), Call(load), Call(store),
			LocalGet(at), I64(8), I64Add, LocalTee(at), LocalGet(length), I64LtU, BrIf(0)),
		LocalGet(block), LocalGet(length), Call(output))
}
