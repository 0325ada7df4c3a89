package wasmtest

import "slices"

// Instructions that take no operand from the caller. Memory accesses have no offset.
var (
	Unreachable = []byte{0x00}
	Else        = []byte{0x05}
	End         = []byte{0x0b}
	Return      = []byte{0x0f}
	Drop        = []byte{0x1a}
	I32Load     = []byte{0x28, 2, 0}
	I64Load     = []byte{0x29, 3, 0}
	I32Load8    = []byte{0x2d, 0, 0}
	I32Store    = []byte{0x36, 2, 0}
	I64Store    = []byte{0x37, 3, 0}
	MemoryGrow  = []byte{0x40, 0}
	I32Eqz      = []byte{0x45}
	I32Eq       = []byte{0x46}
	I32Ne       = []byte{0x47}
	I32Add      = []byte{0x6a}
	I32Sub      = []byte{0x6b}
	I32And      = []byte{0x71}
	NullFunc    = []byte{0xd0, 0x70}
	MemoryCopy  = []byte{0xfc, 10, 0, 0}
	MemoryFill  = []byte{0xfc, 11, 0}
)

// Op encodes an opcode with unsigned immediates. After a prefix, the first of
// them is the rest of the opcode.
func Op(code byte, immediates ...uint32) []byte {
	b := []byte{code}
	for _, v := range immediates {
		b = append(b, U32(v)...)
	}
	return b
}

func signed(code byte, v int64) []byte {
	b := []byte{code}
	for ; v < -64 || v > 63; v >>= 7 {
		b = append(b, byte(v)|0x80)
	}
	return append(b, byte(v)&0x7f)
}

// I32 is i32.const.
func I32(v int32) []byte { return signed(0x41, int64(v)) }

// I64 is i64.const.
func I64(v int64) []byte { return signed(0x42, v) }

// Br is br.
func Br(depth uint32) []byte { return Op(0x0c, depth) }

// BrIf is br_if.
func BrIf(depth uint32) []byte { return Op(0x0d, depth) }

// BrTable is br_table. The last depth is the default.
func BrTable(depths ...uint32) []byte {
	return Op(0x0e, append([]uint32{uint32(len(depths) - 1)}, depths...)...)
}

// Call calls a function, first pushing the given i32 arguments.
func Call(function uint32, args ...int32) []byte {
	var b []byte
	for _, arg := range args {
		b = append(b, I32(arg)...)
	}
	return append(b, Op(0x10, function)...)
}

// LocalGet is local.get.
func LocalGet(index uint32) []byte { return Op(0x20, index) }

// LocalSet is local.set.
func LocalSet(index uint32) []byte { return Op(0x21, index) }

// LocalTee is local.tee.
func LocalTee(index uint32) []byte { return Op(0x22, index) }

// GlobalGet is global.get.
func GlobalGet(index uint32) []byte { return Op(0x23, index) }

// GlobalSet is global.set.
func GlobalSet(index uint32) []byte { return Op(0x24, index) }

// RefFunc is ref.func.
func RefFunc(function uint32) []byte { return Op(0xd2, function) }

// TableGrow is table.grow.
func TableGrow(table uint32) []byte { return Op(0xfc, 15, table) }

func enclose(code byte, body [][]byte) []byte {
	return slices.Concat([]byte{code, 0x40}, slices.Concat(body...), End)
}

// Block is a block with no parameters or results.
func Block(body ...[]byte) []byte { return enclose(0x02, body) }

// Loop is a loop with no parameters or results.
func Loop(body ...[]byte) []byte { return enclose(0x03, body) }

// If is an if with no parameters or results. The body may hold Else.
func If(body ...[]byte) []byte { return enclose(0x04, body) }

// Forever repeats the body without end.
func Forever(body ...[]byte) []byte {
	return append(Loop(slices.Concat(body...), Br(0)), Unreachable...)
}
