package testkit

import (
	"encoding/binary"
	"slices"
)

// Name encodes a string as WebAssembly does.
func Name(text string) []byte { return append(binary.AppendUvarint(nil, uint64(len(text))), text...) }

// Vector encodes a list.
func Vector(items ...[]byte) []byte {
	return append(binary.AppendUvarint(nil, uint64(len(items))), slices.Concat(items...)...)
}

// Section encodes a section.
func Section(id byte, content []byte) []byte { return append([]byte{id}, Name(string(content))...) }

// Guest describes a small module in raw instructions, for what no compiler
// would write. It has one page of memory, one table and one mutable i32 global.
// Its functions are the imports, then call, init and start.
type Guest struct {
	// Imports are module and name, each of type (i32, i32) -> i32.
	Imports [][2]string
	// Call, Init and Start are bodies without their final end. Call and Init
	// get i32.const 0 added, and have a second i32 local.
	Call, Init, Start string
	// Version is the export that declares the ABI; "meshhost_abi_1_0" if empty.
	Version string
}

// Spin is an endless loop.
const Spin = "\x03\x40\x0c\x00\x0b"

// Wasm encodes the module.
func (g Guest) Wasm() []byte {
	if g.Version == "" {
		g.Version = "meshhost_abi_1_0"
	}
	var imports [][]byte
	for _, entry := range g.Imports {
		imports = append(imports, slices.Concat(Name(entry[0]), Name(entry[1]), []byte{0, 2}))
	}
	first := byte(len(imports))
	export := func(name string, kind, index byte) []byte { return append(Name(name), kind, index) }
	callback := func(body string) []byte { return Name("\x01\x01\x7f" + body + "\x41\x00\x0b") }
	return slices.Concat(
		[]byte("\x00asm\x01\x00\x00\x00"),
		Section(1, []byte("\x03\x60\x01\x7f\x01\x7f\x60\x00\x00\x60\x02\x7f\x7f\x01\x7f")),
		Section(2, Vector(imports...)),
		Section(3, []byte{3, 0, 0, 1}),
		Section(4, []byte{1, 0x70, 0, 1}),
		Section(5, []byte{1, 0, 1}),
		Section(6, []byte{1, 0x7f, 1, 0x41, 0, 0x0b}),
		Section(7, Vector(export("memory", 2, 0), export("meshhost_call", 0, first), export("meshhost_init", 0, first+1), export(g.Version, 0, first+2))),
		Section(8, []byte{first + 2}),
		Section(10, Vector(callback(g.Call), callback(g.Init), Name("\x00"+g.Start+"\x0b"))),
	)
}
