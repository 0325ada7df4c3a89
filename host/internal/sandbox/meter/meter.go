// Package meter rewrites a WebAssembly 2.0 module so that a host can interrupt
// it. The module gains a fuel counter that its own instructions cannot name,
// and calls an imported function whenever the fuel runs out.
//
// The rewriter also stands between untrusted bytes and the engine: it decodes
// every section, bounds every count, and caps tables. It leaves type checking
// to the engine, and never makes an index valid that was out of range.
package meter

import (
	"bytes"
	"errors"
	"fmt"
)

// The import that a rewritten module calls when its fuel runs out. Its type is
// () -> (fuel: i32), and it should return Fuel or end the guest.
const (
	RefillModule = "meshhost_meter"
	RefillName   = "refill"
)

// GrownExport is an added global that holds the result of the last memory.grow,
// for an engine that does not report a refusal.
const GrownExport = RefillModule + ".grown"

// Fuel is the number of checks to allow between refills. It makes a refill
// about 1% of the tightest loop, and keeps the longest stretch between two
// refills to some millions of instructions.
const Fuel = 8192

// Header starts every core module.
const Header = "\x00asm\x01\x00\x00\x00"

// ErrTruncated reports a module that ends in the middle of a section.
var ErrTruncated = errors.New("the file ends too early")

// Kind is what an import or export refers to.
type Kind byte

// The kinds, numbered as in the binary format.
const (
	KindFunction Kind = iota
	KindTable
	KindMemory
	KindGlobal
)

func (k Kind) String() string { return [...]string{"function", "table", "memory", "global"}[k] }

// Signature is a function's type, with one value type's code in each byte.
type Signature struct{ Params, Results string }

// Extern is an import or export of the original module.
type Extern struct {
	Module    string // of an import
	Name      string
	Kind      Kind
	Signature Signature // of a function
}

// Module is a rewritten module, with what was learned about the original.
type Module struct {
	Wasm     []byte
	Imports  []Extern
	Exports  []Extern
	MinPages uint32
	// Start names the export that replaces the start section, so that the host
	// runs it like any other function. It is empty if there was none.
	Start string
	// Data is all that the data section puts into memory, in rising order, or nil if that is not so plain.
	Data []Segment
	// PastCoarseLimit says that only the traced estimate of the compiler's work admits the module.
	PastCoarseLimit bool

	dataStart, dataEnd int // in Wasm
}

const (
	sectionCustom = iota
	sectionType
	sectionImport
	sectionFunction
	sectionTable
	sectionMemory
	sectionGlobal
	sectionExport
	sectionStart
	sectionElement
	sectionCode
	sectionData
	sectionDataCount
	numSections
)

// sectionTag declares the types of exceptions.
const sectionTag = 13

// sections lists the standard sections in the order that the format requires.
var sections = []struct {
	id   byte
	name string
	read func(*rewriter, *reader)
}{
	{sectionType, "type", (*rewriter).readTypes},
	{sectionImport, "import", (*rewriter).readImports},
	{sectionFunction, "function", (*rewriter).readFunctions},
	{sectionTable, "table", (*rewriter).readTables},
	{sectionMemory, "memory", (*rewriter).readMemory},
	{sectionGlobal, "global", (*rewriter).readGlobals},
	{sectionExport, "export", (*rewriter).readExports},
	{sectionStart, "start", (*rewriter).readStart},
	{sectionElement, "element", (*rewriter).readElements},
	{sectionDataCount, "data count", (*rewriter).readDataCount},
	{sectionCode, "code", (*rewriter).readCode},
	{sectionData, "data", (*rewriter).readData},
}

// vector is the content of a section: a count, and that many encoded items.
type vector struct {
	count uint32
	items []byte
}

// rewriter holds what the sections read so far declare. All its indexes and
// counts are those of the original module.
type rewriter struct {
	Module
	out      [numSections]*vector
	redirect func(module, name string) string
	// traceAbove is the coarse estimate of a function's work above which it is traced.
	traceAbove int64

	types             []Signature
	functions         []uint32 // the type of each, imports first
	importedFunctions uint32
	tables            uint32
	globals           uint32
	mutableGlobals    uint32
	declared          map[uint32]bool   // functions that ref.func may name in code
	references        map[uint32]uint32 // function to the added global that refers to it
	work              moduleWork
	namesSegments     bool // an instruction refers to one of data
}

// Rewrite meters a module. Custom sections are dropped, but for function names.
// redirect, unless nil, gives the module that each import is to come from.
func Rewrite(wasm []byte, redirect func(module, name string) string) (*Module, error) {
	w := &rewriter{redirect: redirect, traceAbove: ordinaryWork}
	return w.rewriteModule(wasm)
}

func (w *rewriter) rewriteModule(wasm []byte) (*Module, error) {
	if !bytes.HasPrefix(wasm, []byte(Header)) {
		if bytes.HasPrefix([]byte(Header), wasm) {
			return nil, ErrTruncated
		}
		return nil, errors.New("no WebAssembly header")
	}
	w.declared, w.references = map[uint32]bool{}, map[uint32]uint32{}
	var names []byte
	next := 0
	for file := (reader{data: wasm[len(Header):]}); len(file.data) > 0; {
		id := file.byte()
		r := reader{data: file.bytes(file.u32())}
		if errors.Is(file.err, errEnd) {
			return nil, ErrTruncated
		} else if file.err != nil {
			return nil, fmt.Errorf("size of section %d: %w", id, file.err)
		}
		if id == sectionCustom {
			if r.name() == "name" {
				names = r.data
			}
			if r.err != nil {
				return nil, fmt.Errorf("custom section: %w", r.err)
			}
			continue
		}
		if id == sectionTag {
			return nil, Exceptions
		}
		if id >= numSections {
			return nil, fmt.Errorf("section %d is %w", id, errNotWasm2)
		}
		for next < len(sections) && sections[next].id != id {
			next++
		}
		if next == len(sections) {
			return nil, fmt.Errorf("section %d is repeated or out of order", id)
		}
		sections[next].read(w, &r)
		if len(r.data) > 0 {
			r.failf("%d bytes are left over", len(r.data))
		}
		if r.err != nil {
			return nil, fmt.Errorf("%s section: %w", sections[next].name, r.err)
		}
		next++
	}
	if w.out[sectionCode] == nil && len(w.functions) > int(w.importedFunctions) {
		return nil, ErrTruncated
	}
	w.assemble(names)
	module := w.Module
	return &module, nil
}

// add counts one more item in a section and appends its bytes.
func (w *rewriter) add(id byte, item ...byte) {
	if w.out[id] == nil {
		w.out[id] = &vector{}
	}
	w.out[id].count++
	w.out[id].items = append(w.out[id].items, item...)
}

// assemble adds the meter's own items, each after the module's, and encodes the result.
func (w *rewriter) assemble(names []byte) {
	w.add(sectionType, typeFunction, 0, 1, typeI32)
	refill := appendName(appendName(nil, RefillModule), RefillName)
	w.add(sectionImport, appendU32(append(refill, byte(KindFunction)), uint32(len(w.types)))...)

	w.add(sectionGlobal, typeI32, 1, opI32Const, 0, opEnd) // the fuel
	w.add(sectionGlobal, typeI32, 1, opI32Const, 0, opEnd) // a bulk instruction's length
	w.add(sectionGlobal, typeI32, 1, opI32Const, 0, opEnd)
	w.add(sectionExport, appendU32(append(appendName(nil, GrownExport), byte(KindGlobal)), w.grownGlobal())...)
	referred := make([]uint32, len(w.references))
	for function, global := range w.references {
		referred[global-w.firstReference()] = function
	}
	for _, function := range referred {
		w.add(sectionGlobal, append(appendU32([]byte{typeFuncref, 0, opRefFunc}, w.shift(function)), opEnd)...)
	}

	w.Wasm = []byte(Header)
	for _, s := range sections {
		w.dataStart = len(w.Wasm) // that section is the last
		if v := w.out[s.id]; v != nil {
			w.Wasm = appendSection(w.Wasm, s.id, appendU32(nil, v.count), v.items)
		}
	}
	w.dataEnd = len(w.Wasm)
	if kept := w.functionNames(names); kept != nil {
		w.Wasm = appendSection(w.Wasm, sectionCustom, appendName(nil, "name"), kept)
	}
}

// addedGlobals counts the mutable globals that the rewriter adds.
const addedGlobals = 3

func (w *rewriter) fuelGlobal() uint32     { return w.globals }
func (w *rewriter) lengthGlobal() uint32   { return w.globals + 1 }
func (w *rewriter) grownGlobal() uint32    { return w.globals + 2 }
func (w *rewriter) firstReference() uint32 { return w.globals + addedGlobals }

// shift gives a function's new index: the refill import comes before every
// function that the module defines.
func (w *rewriter) shift(function uint32) uint32 {
	if function >= w.importedFunctions {
		return function + 1
	}
	return function
}
