package meter_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestFeaturesAreNamed(t *testing.T) {
	imported := func(description ...byte) []byte {
		return raw(wt.SectionImport, []byte{1}, wt.Sized([]byte("env")), wt.Sized([]byte("x")), description)
	}
	types := func(entry ...byte) []byte { return raw(wt.SectionType, []byte{1}, entry) }
	memories := func(section ...byte) []byte { return raw(wt.SectionMemory, section) }
	global := func(value ...[]byte) []byte {
		return build(func(m *wt.Module) { m.Global("i", slices.Concat(value...)) })
	}
	for want, modules := range map[meter.Feature][][]byte{
		meter.Exceptions: {
			raw(13, []byte{1, 0, 0}), imported(4, 0, 0), types(0x60, 1, 0x69, 0),
			body(wt.Op(0x06, 0x40), wt.End), body(wt.Op(0x1f, 0x40, 0), wt.End), body(wt.Op(0x02, 0x69), wt.End),
		},
		meter.TailCalls: {body(wt.Op(0x12, 0)), body(wt.I32(0), wt.Op(0x13, 0, 0))},
		meter.Threads: {
			memories(1, 3, 1, 1), imported(wt.KindMemory, 3, 1, 1), body(wt.Op(0xfe, 3, 0)),
			imported(wt.KindGlobal, 0x7f, 3),
		},
		meter.GarbageCollection: {
			types(0x5f, 0), types(0x4e, 0), types(0x60, 1, 0x6e, 0), body(wt.I32(0), wt.Op(0xfb, 28)),
			body(wt.Op(0xd0, 0x71)), global(wt.I32(0), wt.Op(0xfb, 28)),
		},
		meter.TypedReferences: {
			types(0x60, 1, 0x64, 0x70, 0), body(wt.Op(0x14, 0)), body(wt.Op(0xd0, 0)),
			raw(wt.SectionTable, []byte{1, 0x40, 0, 0x70, 0, 1}, wt.NullFunc, wt.End),
		},
		meter.Memory64:          {memories(1, 4, 1), raw(wt.SectionTable, []byte{1, 0x70, 4, 1})},
		meter.MultipleMemories:  {memories(2, 0, 1, 0, 1), body(wt.Op(0x3f, 1)), body(wt.Op(0x28, 0x42, 1, 0))},
		meter.RelaxedSIMD:       {body(wt.Op(0xfd, 0x100)), body(wt.Op(0xfd, 0x113))},
		meter.HalfPrecision:     {body(wt.Op(0xfd, 0x120))},
		meter.ExtendedConstants: {global(wt.I32(1), wt.I32(2), wt.I32Add)},
		meter.WideArithmetic:    {body(wt.Op(0xfc, 19))},
		meter.CustomPageSizes:   {memories(1, 8, 1, 0)},
		meter.MemoryControl:     {body(wt.Op(0xfc, 18, 0))},
		meter.StackSwitching:    {types(0x5d, 0), body(wt.Op(0xe0, 0))},
		meter.CompactImports:    {imported(0x7f, 0)},
	} {
		for i, wasm := range modules {
			if _, err := meter.Rewrite(wasm, nil); !errors.Is(err, want) {
				t.Errorf("module %d with %s: got %v", i, string(want), err)
			}
		}
	}

	// These are damaged, and naming a feature would mislead.
	for i, wasm := range [][]byte{raw(99), body(wt.Op(0xff)), memories(1, 0x7f, 1), types(0x01), body(wt.Op(0xfc, 99))} {
		_, err := meter.Rewrite(wasm, nil)
		if _, named := errors.AsType[meter.Feature](err); err == nil || named {
			t.Errorf("damaged module %d: got %v", i, err)
		}
	}
}
