package meter_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/tetratelabs/wazero"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

func build(fill func(m *wt.Module)) []byte {
	var m wt.Module
	fill(&m)
	return m.Bytes()
}

// body makes a module of one type, one function and a memory.
func body(code ...[]byte) []byte {
	return build(func(m *wt.Module) {
		m.Memory(32)
		m.Export("run", wt.KindFunction, m.Func("", "", "i", code...))
	})
}

func raw(id byte, parts ...[]byte) []byte {
	return append([]byte(wt.Header), wt.Section(id, parts...)...)
}

func TestRefusals(t *testing.T) {
	huge := wt.U32(1<<32 - 1)
	withLocals := func(functions int, locals uint32, code []byte) []byte {
		return build(func(m *wt.Module) {
			t := m.Type("", "")
			for range functions {
				m.Add(wt.SectionFunction, wt.U32(t))
				m.Add(wt.SectionCode, wt.Sized([]byte{1}, wt.U32(locals), wt.Types("i"), code, wt.End))
			}
		})
	}
	for name, c := range map[string]struct {
		wasm []byte
		want string
	}{
		// Each of these indexes is the one that the meter's own item would get.
		"read the fuel":   {body(wt.GlobalGet(0), wt.Drop), "global 0 does not exist"},
		"write the fuel":  {body(wt.I32(1), wt.GlobalSet(0)), "global 0 does not exist"},
		"export the fuel": {build(func(m *wt.Module) { m.Export("x", wt.KindGlobal, 0) }), "global 0 does not exist"},
		"copy the fuel":   {build(func(m *wt.Module) { m.Global("i", wt.GlobalGet(1)) }), "global 1 does not exist"},
		"call past":       {body(wt.Call(1)), "function 1 does not exist"},
		"call by wrap":    {body(wt.Call(1<<32 - 1)), "does not exist"},
		"refer past":      {body(wt.RefFunc(1), wt.Drop), "not declared"},
		"export refill":   {build(func(m *wt.Module) { m.Export("x", wt.KindFunction, 0) }), "function 0 does not exist"},
		"start refill":    {build(func(m *wt.Module) { m.Start(0) }), "function 0 does not exist"},
		"refill in table": {raw(wt.SectionElement, []byte{1, 1, 0, 1, 0}), "function 0 does not exist"},
		"import refill":   {build(func(m *wt.Module) { m.Import(meter.RefillModule, meter.RefillName, "", "i") }), "reserved"},
		"block type":      {body(wt.Op(0x02, 1), wt.I32(0), wt.End, wt.Drop), "type 1 does not exist"},
		"indirect type":   {body(wt.I32(0), wt.Op(0x11, 1, 0), wt.Drop), "type 1 does not exist"},
		"function type":   {raw(wt.SectionFunction, []byte{1, 0}), "type 0 does not exist"},

		"loop hidden in a vector opcode": {body([]byte{0xfd, 0x80, 0x03, 0x40}, wt.Br(0), wt.End), "padded vector"},
		"code after the end":             {body(wt.End, wt.Forever()), "after its end"},
		"tail call":                      {body(wt.Op(0x12, 0)), "tail calls"},
		"shared memory":                  {raw(wt.SectionMemory, []byte{1, 3, 1, 1}), "shared"},
		"repeated section":               {append(raw(wt.SectionType, []byte{0}), wt.Section(wt.SectionType, []byte{0})...), "repeated"},
		"start with a result":            {build(func(m *wt.Module) { m.Start(m.Func("", "i", "", wt.I32(0))) }), "start function"},

		"types":            {raw(wt.SectionType, huge), "over the limit"},
		"parameters":       {raw(wt.SectionType, []byte{1, 0x60}, huge), "over the limit"},
		"import name":      {raw(wt.SectionImport, []byte{1}, huge), "unexpected end"},
		"functions":        {raw(wt.SectionFunction, wt.U32(400_000)), "cannot fit"},
		"table size":       {build(func(m *wt.Module) { m.Table(1 << 27) }), "table entries"},
		"tables in all":    {build(func(m *wt.Module) { m.Table(meter.MaxTableEntries); m.Table(1) }), "table entries"},
		"tables":           {raw(wt.SectionTable, wt.Vector(slices.Repeat([][]byte{{0x70, 0, 0}}, 101)...)), "101 tables"},
		"elements":         {raw(wt.SectionElement, []byte{1, 1, 0}, huge), "over the limit"},
		"data":             {raw(wt.SectionData, []byte{1, 1}, huge), "unexpected end"},
		"labels":           {body(wt.I32(0), []byte{0x0e}, huge), "over the limit"},
		"locals":           {withLocals(1, 1<<32-1, nil), "locals, over the limit"},
		"locals in all":    {withLocals(1000, 50_000, nil), "locals in all"},
		"locals by blocks": {withLocals(1, 50_000, bytes.Repeat(wt.Block(), 50_000)), "too complex"},
		"nested loops":     {body(bytes.Repeat([]byte{0x03, 0x40}, 5000), bytes.Repeat(wt.End, 5000)), "loops nest"},
		"loads":            {body(wt.I32(0), bytes.Repeat(wt.I32Load, 200_000), wt.Drop), "too complex"},
		"globals by calls": {build(func(m *wt.Module) {
			for range 10_000 {
				m.Global("i", wt.I32(0))
			}
			m.Func("", "", "", bytes.Repeat(wt.Call(0), 10_000))
		}), "too complex"},
	} {
		if _, err := meter.Rewrite(c.wasm, nil); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestNoLocalIsAdded(t *testing.T) {
	m := newMachine(t, wazero.NewRuntimeConfigInterpreter())
	for local, valid := range []bool{true, false} {
		wasm := body(wt.Loop(wt.I32(0), wt.I32(0), wt.LocalGet(uint32(local)), wt.MemoryFill))
		if got := accepts(m, rewrite(t, wasm).Wasm); got != valid {
			t.Errorf("local %d: valid is %t", local, got)
		}
	}
}

func TestCutModules(t *testing.T) {
	wasm := wt.Echo()
	for n := range wasm {
		// A cut between the first sections leaves a whole module that exports nothing.
		if m, err := meter.Rewrite(wasm[:n], nil); !errors.Is(err, meter.ErrTruncated) && (err != nil || m.Exports != nil) {
			t.Errorf("%d bytes: %v", n, err)
		}
	}
}

// With refills of nothing, every check calls the host.
func TestChecks(t *testing.T) {
	step := slices.Concat(wt.LocalGet(0), wt.I32(1), wt.I32Add, wt.LocalSet(0))
	steps := func(n int) []byte { return bytes.Repeat(step, n) }
	calls := func(leaf []byte, n int) []byte {
		return build(func(m *wt.Module) {
			callee := m.Func("", "", "i", leaf)
			m.Export("run", wt.KindFunction, m.Func("", "", "", bytes.Repeat(wt.Call(callee), n)))
		})
	}
	goJump := func(to int32, depth uint32) []byte { return slices.Concat(wt.I32(to), wt.LocalSet(0), wt.Br(depth)) }
	for name, c := range map[string]struct {
		wasm        []byte
		least, most int
	}{
		"small leaf":      {body(steps(5)), 0, 0},
		"loop":            {body(wt.Loop(step, wt.LocalGet(0), wt.I32(100), wt.I32Ne, wt.BrIf(0))), 100, 100},
		"straight line":   {body(steps(10_000)), 40, 41},
		"skipped checks":  {body(bytes.Repeat(wt.Block(steps(100), wt.I32(1), wt.BrIf(0), wt.Loop()), 100)), 33, 100},
		"skipped if":      {body(bytes.Repeat(slices.Concat(steps(100), wt.I32(0), wt.If(wt.Loop())), 100)), 33, 100},
		"skipped else":    {body(bytes.Repeat(slices.Concat(wt.I32(1), wt.If(steps(100), wt.Else, wt.Loop())), 100)), 33, 100},
		"many leaf calls": {calls(steps(10), 1000), 40, 100},
		"large leaf":      {calls(steps(100), 1000), 1000, 1100},
		"forward jumps": {body(wt.Loop(wt.Block(wt.Block(wt.Block(wt.LocalGet(0), wt.BrTable(0, 1, 2)),
			goJump(1, 2)), goJump(2, 1)))), 1, 1},
	} {
		m := newMachine(t, wazero.NewRuntimeConfig())
		if _, err := m.start(t, rewrite(t, c.wasm)).ExportedFunction("run").Call(t.Context()); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if m.refills < c.least || m.refills > c.most {
			t.Errorf("%s: %d checks, want %d to %d", name, m.refills, c.least, c.most)
		}
	}
}

func TestBulkInstructionsChargeByLength(t *testing.T) {
	const rounds, size = 20, 1 << 19
	for name, code := range map[string][]byte{
		"memory.fill": slices.Concat(wt.I32(0), wt.I32(0), wt.I32(size), wt.MemoryFill),
		"memory.copy": slices.Concat(wt.I32(0), wt.I32(1), wt.I32(size), wt.MemoryCopy),
		"memory.init": slices.Concat(wt.I32(0), wt.I32(0), wt.I32(size), wt.Op(0xfc, 8, 0, 0)),
		"table.fill":  slices.Concat(wt.I32(0), wt.NullFunc, wt.I32(size/8), wt.Op(0xfc, 17, 0)),
		"table.copy":  slices.Concat(wt.I32(0), wt.I32(1), wt.I32(size/8), wt.Op(0xfc, 14, 0, 0)),
		"table.init":  slices.Concat(wt.I32(0), wt.I32(0), wt.I32(size/8), wt.Op(0xfc, 12, 0, 0)),
		"table.grow":  slices.Concat(wt.NullFunc, wt.I32(size/8), wt.TableGrow(0), wt.Drop),
	} {
		m := newMachine(t, wazero.NewRuntimeConfig())
		m.fuel = 1000
		instance := m.start(t, rewrite(t, build(func(m *wt.Module) {
			m.Memory(16)
			m.Table(size)
			m.Add(wt.SectionData, []byte{1}, wt.Sized(make([]byte, size)))
			m.Add(wt.SectionElement, []byte{1, 0}, wt.Sized(make([]byte, size/8)))
			m.Export("run", wt.KindFunction, m.Func("", "", "", bytes.Repeat(code, rounds)))
		})))
		if _, err := instance.ExportedFunction("run").Call(t.Context()); err != nil || m.refills < rounds {
			t.Errorf("%s: %d refills in %d rounds, %v", name, m.refills, rounds, err)
		}
	}
}

func TestTablesShareOneLimit(t *testing.T) {
	instance := newMachine(t, wazero.NewRuntimeConfig()).start(t, rewrite(t, build(func(m *wt.Module) {
		code := wt.I32(0)
		for range 4 {
			table := m.Table(10)
			code = slices.Concat(code, wt.Loop(wt.NullFunc, wt.I32(1000), wt.TableGrow(table), wt.I32(-1), wt.I32Ne, wt.BrIf(0)),
				wt.Op(0xfc, 16, table), wt.I32Add)
		}
		m.Export("run", wt.KindFunction, m.Func("", "i", "", code))
	})))
	total, err := instance.ExportedFunction("run").Call(t.Context())
	if err != nil || total[0] > meter.MaxTableEntries || total[0] < meter.MaxTableEntries-4000 {
		t.Errorf("the tables grew to %d entries, %v", total, err)
	}
}

func TestStartDoesNotClashWithAnExport(t *testing.T) {
	taken := rewrite(t, wt.SpinInStart()).Start
	module := rewrite(t, build(func(m *wt.Module) {
		observe := m.Import("test", "observe", "i", "i")
		m.Export(taken, wt.KindFunction, m.Func("", "", "", wt.Call(observe, 1), wt.Drop))
		m.Start(m.Func("", "", "", wt.Call(observe, 2), wt.Drop))
	}))
	m := newMachine(t, wazero.NewRuntimeConfig())
	if m.start(t, module); !slices.Equal(m.observed, []uint32{2}) {
		t.Errorf("starting observed %v", m.observed)
	}
}

func TestCustomSections(t *testing.T) {
	custom := func(name string, content ...[]byte) []byte {
		return wt.Section(wt.SectionCustom, wt.Sized([]byte(name)), slices.Concat(content...))
	}
	names := custom("name", wt.Section(0, wt.Sized([]byte("module"))), wt.Section(1, []byte{1, 0}, wt.Sized([]byte("culprit"))))
	module := rewrite(t, slices.Concat(body(wt.Unreachable), custom(".debug_info", []byte("stale")), names))
	if bytes.Contains(module.Wasm, []byte("stale")) {
		t.Error("DWARF was kept")
	}
	_, err := newMachine(t, wazero.NewRuntimeConfig()).start(t, module).ExportedFunction("run").Call(t.Context())
	if err == nil || !strings.Contains(err.Error(), "\t.culprit()") {
		t.Errorf("the trap does not name the function: %v", err)
	}

	broken := rewrite(t, append(body(), custom("name", wt.Section(1, wt.U32(1<<31)))...))
	if !bytes.Equal(broken.Wasm, rewrite(t, body()).Wasm) {
		t.Error("a malformed name section was kept")
	}
}
