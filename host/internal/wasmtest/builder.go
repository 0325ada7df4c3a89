// Package wasmtest builds WebAssembly modules for tests, so that they need no
// tool but Go. It also has ready-made plugins that are broken or hostile.
package wasmtest

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/abi"
)

// Header starts every core module.
const Header = "\x00asm\x01\x00\x00\x00"

// The ids of sections.
const (
	SectionCustom byte = iota
	SectionType
	SectionImport
	SectionFunction
	SectionTable
	SectionMemory
	SectionGlobal
	SectionExport
	SectionStart
	SectionElement
	SectionCode
	SectionData
	SectionDataCount
)

// The kinds of import and export.
const (
	KindFunction byte = iota
	KindTable
	KindMemory
	KindGlobal
)

// Types encodes value types from one letter each: i and I for i32 and i64, f
// and F for f32 and f64, v for v128, r for funcref and e for externref.
func Types(letters string) []byte {
	var types []byte
	for _, letter := range letters {
		types = append(types, "\x7f\x7e\x7d\x7c\x7b\x70\x6f"[strings.IndexRune("iIfFvre", letter)])
	}
	return types
}

// U32 encodes an unsigned integer.
func U32(v uint32) []byte { return binary.AppendUvarint(nil, uint64(v)) }

// Sized puts the length of the joined parts before them.
func Sized(parts ...[]byte) []byte {
	content := slices.Concat(parts...)
	return append(U32(uint32(len(content))), content...)
}

// Vector puts the number of items before them.
func Vector(items ...[]byte) []byte {
	return append(U32(uint32(len(items))), slices.Concat(items...)...)
}

// Section encodes a whole section.
func Section(id byte, parts ...[]byte) []byte { return append([]byte{id}, Sized(parts...)...) }

// Module is a module under construction. It checks nothing, so it can build
// invalid ones. Imports must be added before the functions that it defines.
type Module struct {
	items     [SectionDataCount][][]byte
	functions uint32
}

// Add appends an encoded item to a section and gives its position there.
func (m *Module) Add(section byte, parts ...[]byte) uint32 {
	m.items[section] = append(m.items[section], slices.Concat(parts...))
	return uint32(len(m.items[section]) - 1)
}

// Type adds a function type in the letters of Types.
func (m *Module) Type(params, results string) uint32 {
	return m.Add(SectionType, []byte{0x60}, Sized(Types(params)), Sized(Types(results)))
}

// Import imports a function.
func (m *Module) Import(module, name, params, results string) uint32 {
	m.Add(SectionImport, Sized([]byte(module)), Sized([]byte(name)), []byte{KindFunction}, U32(m.Type(params, results)))
	m.functions++
	return m.functions - 1
}

// Host imports a function of the ABI.
func (m *Module) Host(name string) uint32 {
	functions := abi.Functions()
	f := functions[slices.IndexFunc(functions, func(f abi.Function) bool { return f.Name == name })]
	return m.Import(abi.ImportModule, name, f.Params, f.Results)
}

// WASI imports a function of WASI preview 1 that returns an errno.
func (m *Module) WASI(name, params string) uint32 {
	return m.Import("wasi_snapshot_preview1", name, params, "i")
}

// Next gives the index that the next function will have.
func (m *Module) Next() uint32 { return m.functions }

// Func defines a function. The body needs no final end.
func (m *Module) Func(params, results, locals string, body ...[]byte) uint32 {
	var groups [][]byte
	for _, t := range Types(locals) {
		groups = append(groups, []byte{1, t})
	}
	m.Add(SectionFunction, U32(m.Type(params, results)))
	m.Add(SectionCode, Sized(Vector(groups...), slices.Concat(body...), End))
	m.functions++
	return m.functions - 1
}

// Global defines a mutable global of one of the letters of Types.
func (m *Module) Global(letter string, value []byte) uint32 {
	return m.Add(SectionGlobal, Types(letter), []byte{1}, value, End)
}

// Table defines a table of functions with no maximum.
func (m *Module) Table(size uint32) uint32 {
	return m.Add(SectionTable, Types("r"), []byte{0}, U32(size))
}

// Memory defines a memory with no maximum, and exports it as the ABI requires.
func (m *Module) Memory(pages uint32) {
	m.Export(abi.MemoryExport, KindMemory, m.Add(SectionMemory, []byte{0}, U32(pages)))
}

// Data places bytes in memory.
func (m *Module) Data(offset int32, data string) {
	m.Add(SectionData, []byte{0}, I32(offset), End, Sized([]byte(data)))
}

// Export exports an item.
func (m *Module) Export(name string, kind byte, index uint32) {
	m.Add(SectionExport, Sized([]byte(name)), []byte{kind}, U32(index))
}

// Start names the start function.
func (m *Module) Start(function uint32) { m.Add(SectionStart, U32(function)) }

// Version declares a version of the ABI.
func (m *Module) Version(v abi.Version) { m.Export(v.Export(), KindFunction, m.Func("", "", "")) }

// Callback defines and exports a callback. Local 0 is the input's length, and
// locals 1 and 2 are spare i32s.
func (m *Module) Callback(cb abi.Callback, body ...[]byte) {
	m.Export(cb.Export(), KindFunction, m.Func("i", "i", "ii", body...))
}

// Plugin adds what every plugin needs, a memory of the given size and the
// current version, and encodes the module.
func (m *Module) Plugin(pages uint32) []byte {
	m.Memory(pages)
	m.Version(abi.Version{Major: abi.Major, Minor: abi.Minor})
	return m.Bytes()
}

// Bytes encodes the module.
func (m *Module) Bytes() []byte {
	wasm := []byte(Header)
	for id := SectionType; id <= SectionData; id++ {
		if n := len(m.items[SectionData]); id == SectionCode && n > 0 {
			wasm = append(wasm, Section(SectionDataCount, U32(uint32(n)))...)
		}
		switch items := m.items[id]; {
		case items == nil:
		case id == SectionStart:
			wasm = append(wasm, Section(id, items...)...)
		default:
			wasm = append(wasm, Section(id, Vector(items...))...)
		}
	}
	return wasm
}
