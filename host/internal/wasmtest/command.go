package wasmtest

// ArgsCommand is a WASI command that prints its arguments, each followed by a zero byte. If its first folder
// is a scratch folder, it first makes a file there, and exits with code 1 if that exists already.
func ArgsCommand() []byte {
	const (
		vector, size, result, name, pointers, text = 0, 4, 8, 16, 1 << 10, 8 << 10

		stdout, firstFolder, createExclusively, errnoExists = 1, 3, 5, 20
	)
	var m Module
	sizes, get, write := m.WASI("args_sizes_get", "ii"), m.WASI("args_get", "ii"), m.WASI("fd_write", "iiii")
	open, exit := m.WASI("path_open", "iiiiiIIii"), m.Import("wasi_snapshot_preview1", "proc_exit", "i", "")
	m.Data(name, "f")
	m.Export("_start", KindFunction, m.Func("", "", "",
		I32(firstFolder), I32(0), I32(name), I32(1), I32(createExclusively), I64(0), I64(0), Call(open, 0, result),
		I32(errnoExists), I32Eq, If(Call(exit, 1)),
		Call(sizes, result, size), Drop,
		Call(get, pointers, text), Drop,
		I32(vector), I32(text), I32Store,
		Call(write, stdout, vector, 1, result), Drop,
	))
	m.Memory(1)
	return m.Bytes()
}
