package meter_test

import (
	"math/rand/v2"
	"slices"
	"strings"

	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

const (
	// valueTypes gives the type of each global, and of each function's first locals.
	valueTypes = "iIfFv"
	// After those come a loop counter for each depth, and a dispatch loop's next block.
	maxDepth     = 3
	counterLocal = uint32(len(valueTypes))
	nextLocal    = counterLocal + maxDepth + 1
	tableSize    = 16
	leaves       = 3
)

// generator makes valid programs that end. Every function is (i32) -> i32.
type generator struct {
	*rand.Rand
	m        wt.Module
	callable uint32 // functions below this index may be called
	indirect bool
	unary    uint32 // the type (i32) -> i32
	pair     uint32 // the type (i32, i64) -> (i32, i64)
}

// generate makes a module whose export "run" uses at least the given operators.
func generate(seed uint64, required []operator) []byte {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	m := &g.m
	m.Import("test", "observe", "i", "i")
	g.unary, g.pair = m.Type("i", "i"), m.Type("iI", "iI")
	m.Memory(1)
	m.Table(tableSize)
	m.Table(tableSize)
	for _, t := range valueTypes {
		m.Export(string(t), wt.KindGlobal, m.Global(string(t), g.constant(t)))
	}
	m.Global("r", wt.RefFunc(2))
	m.Add(wt.SectionData, []byte{1}, wt.Sized(g.bytes(600)))
	m.Data(0, string(g.bytes(2048)))
	g.elements()

	for i := range 7 {
		g.callable, g.indirect = m.Next(), i >= leaves
		g.function(g.statements(maxDepth, 2+g.IntN(4)))
	}
	var body []byte
	for _, op := range required {
		body = append(body, g.use(op)...)
	}
	g.callable = m.Next()
	m.Export("run", wt.KindFunction, g.function(append(body, g.statements(maxDepth, 12)...)))
	m.Start(m.Func("", "", "", wt.Call(1, 7), wt.GlobalSet(0)))
	return m.Bytes()
}

// elements adds a segment of each form. Tables only ever hold leaves, which make
// no indirect calls, so nothing recurses.
func (g *generator) elements() {
	for form := range byte(8) {
		var entries [][]byte
		for i := range uint32(tableSize / 2) {
			if leaf := 1 + (i+uint32(form))%leaves; form < 4 {
				entries = append(entries, wt.U32(leaf))
			} else {
				entries = append(entries, append(wt.RefFunc(leaf), wt.End...))
			}
		}
		offset := append(wt.I32(int32(form/4*tableSize/2)), wt.End...)
		kind := []byte{form / 4 * 0x70}
		head := [][]byte{offset, kind, slices.Concat([]byte{1}, offset, kind), kind}[form%4]
		g.m.Add(wt.SectionElement, []byte{form}, head, wt.Vector(entries...))
	}
}

func (g *generator) function(body []byte) uint32 {
	return g.m.Func("i", "i", valueTypes[1:]+strings.Repeat("i", maxDepth+2), body, g.value('i', 2))
}

func (g *generator) bytes(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(g.Uint32())
	}
	return b
}

func (g *generator) constant(t rune) []byte {
	switch t {
	case 'i':
		return wt.I32(int32(g.Uint32()) >> g.IntN(32))
	case 'I':
		return wt.I64(int64(g.Uint64()) >> g.IntN(64))
	case 'f':
		return append([]byte{0x43}, append(g.bytes(3), 0x42)...)
	case 'F':
		return append([]byte{0x44}, append(g.bytes(6), 0x50, 0x40)...)
	}
	return append(wt.Op(0xfd, 12), g.bytes(16)...)
}

func (g *generator) masked(mask int32) []byte {
	return slices.Concat(g.value('i', 1), wt.I32(mask), wt.I32And)
}

// mayTrap reports whether op is a division or a float truncation, whose
// operands are kept tame so that most programs run to their end.
func mayTrap(op operator) bool {
	c := op.code[0]
	return c >= 0x6d && c <= 0x70 || c >= 0x7f && c <= 0x82 || c >= 0xa8 && c <= 0xb1
}

func (g *generator) apply(op operator, depth int) (code []byte) {
	for i, t := range op.params {
		switch {
		case i == 0 && op.accessesMemory:
			code = append(code, g.masked(0xfff)...)
		case mayTrap(op) && t == 'i':
			code = append(code, wt.I32(1+g.Int32N(999))...)
		case mayTrap(op) && t == 'I':
			code = append(code, wt.I64(1+g.Int64N(999))...)
		case mayTrap(op):
			code = append(code, g.constant(t)...)
		default:
			code = append(code, g.value(t, depth-1)...)
		}
	}
	return append(code, op.code...)
}

// use applies op and keeps its result in a global.
func (g *generator) use(op operator) []byte {
	code := g.apply(op, 1)
	if op.result != "" {
		code = append(code, wt.GlobalSet(uint32(strings.Index(valueTypes, op.result)))...)
	}
	return code
}

func (g *generator) value(t rune, depth int) []byte {
	slot := uint32(strings.IndexRune(valueTypes, t))
	if depth <= 0 {
		return [][]byte{g.constant(t), wt.LocalGet(slot), wt.GlobalGet(slot)}[g.IntN(3)]
	}
	inner := func() []byte { return g.value(t, depth-1) }
	switch g.IntN(10) {
	case 0:
		return slices.Concat(inner(), inner(), g.masked(1), [][]byte{{0x1b}, {0x1c, 1, wt.Types(string(t))[0]}}[g.IntN(2)])
	case 1:
		return slices.Concat(g.masked(1), []byte{0x04}, wt.Types(string(t)), inner(), wt.Else, inner(), wt.End)
	case 2:
		return append(inner(), wt.LocalTee(slot)...)
	}
	for all := operators(); ; {
		if op := all[g.IntN(len(all))]; op.result == string(t) {
			return g.apply(op, depth)
		}
	}
}

func (g *generator) statements(depth, n int) (code []byte) {
	for range n {
		if depth > 0 && g.IntN(3) == 0 {
			code = append(code, g.control(depth)...)
		} else {
			code = append(code, g.statement()...)
		}
	}
	return code
}

func (g *generator) statement() []byte {
	observe := append(wt.Call(0), wt.LocalSet(0)...)
	table := g.Uint32N(2)
	ref := [][]byte{wt.RefFunc(1 + g.Uint32N(leaves)), wt.GlobalGet(uint32(len(valueTypes)))}[g.IntN(2)]
	length := func(mask int32) []byte { return [][]byte{g.masked(mask), wt.I32(g.Int32N(mask))}[g.IntN(2)] }
	switch g.IntN(16) {
	case 0:
		return slices.Concat(g.value('i', 2), wt.Call(g.Uint32N(min(g.callable, leaves+2))), observe)
	case 1:
		if g.indirect {
			return slices.Concat(g.value('i', 1), g.masked(tableSize-1), wt.Op(0x11, g.unary, table), observe)
		}
	case 2:
		bulk := [][]byte{wt.MemoryCopy, wt.MemoryFill, wt.Op(0xfc, 8, 0, 0)}[g.IntN(3)]
		return slices.Concat(g.masked(0xfff), g.masked(63), length(511), bulk)
	case 3:
		bulk := [][]byte{wt.Op(0xfc, 14, table, 1-table), wt.Op(0xfc, 12, 1, table), wt.Op(0xfc, 12, 5, table)}[g.IntN(3)]
		return slices.Concat(g.masked(7), g.masked(3), length(3), bulk)
	case 4:
		return slices.Concat(g.masked(7), ref, length(7), wt.Op(0xfc, 17, table))
	case 5:
		return slices.Concat(ref, length(3), wt.TableGrow(table), wt.Op(0xfc, 16, table), wt.I32Add, observe)
	case 6:
		isNull := []byte{0xd1}
		return slices.Concat(g.masked(7), ref, wt.Op(0x26, table), g.masked(15), wt.Op(0x25, table), isNull, wt.NullFunc, isNull, wt.I32Add, observe)
	case 7:
		return slices.Concat(wt.I32(0), wt.MemoryGrow, wt.Op(0x3f, 0), wt.I32Add, observe, wt.Op(0xfc, 9, 1), wt.Op(0xfc, 13, 3))
	case 8, 9, 10:
		return append(g.value('i', 3), observe...)
	}
	all := operators()
	return g.use(all[g.IntN(len(all))])
}

func (g *generator) control(depth int) []byte {
	body := func() []byte { return g.statements(depth-1, 1+g.IntN(2)) }
	counter := counterLocal + uint32(depth)
	reset := append(wt.I32(1+g.Int32N(3)), wt.LocalSet(counter)...)
	countDown := slices.Concat(wt.LocalGet(counter), wt.I32(1), wt.I32Sub, wt.LocalTee(counter))
	switch g.IntN(7) {
	case 0:
		return append(g.masked(1), wt.If(body(), wt.Else, body())...)
	case 1:
		return append(reset, wt.Loop(body(), countDown, wt.BrIf(0))...)
	case 2: // a loop that carries two values
		return slices.Concat(reset, g.value('i', 1), g.value('I', 1), wt.Op(0x03, g.pair), body(), countDown, wt.BrIf(0), wt.End, wt.GlobalSet(1), wt.GlobalSet(0))
	case 3:
		return wt.Block(wt.Block(wt.Block(g.masked(3), wt.BrTable(2, 0, 1), body()), body(), g.masked(1), wt.BrIf(1)), body())
	case 4:
		return slices.Concat(g.masked(63), wt.I32Eqz, wt.If(g.value('i', 1), wt.Return, body()))
	}
	return append(reset, g.dispatch(body, countDown)...)
}

// dispatch makes a loop in the shape that Go compiles to. Each arm may jump to
// any other, from inside a block that reuses the position of one that has ended.
func (g *generator) dispatch(body func() []byte, countDown []byte) []byte {
	const arms = 4
	code := append(wt.LocalGet(nextLocal), wt.BrTable(0, 1, 2, 3)...)
	for arm := range uint32(arms) {
		loop := arms - 1 - arm
		to := g.Int32N(arms + 2)
		jump := slices.Concat(wt.I32(to), wt.LocalSet(nextLocal), wt.Br(loop+2))
		if min(to, arms-1) <= int32(arm) {
			jump = slices.Concat(countDown, wt.I32Eqz, wt.BrIf(loop+3), jump)
		}
		code = slices.Concat(wt.Block(code), body(), wt.Block(g.masked(1), wt.If(jump)))
	}
	return slices.Concat(g.masked(3), wt.LocalSet(nextLocal), wt.Block(wt.Loop(code)))
}
