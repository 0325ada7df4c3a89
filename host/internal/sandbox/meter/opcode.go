package meter

const (
	opUnreachable  = 0x00
	opNop          = 0x01
	opBlock        = 0x02
	opLoop         = 0x03
	opIf           = 0x04
	opElse         = 0x05
	opEnd          = 0x0b
	opBr           = 0x0c
	opBrIf         = 0x0d
	opBrTable      = 0x0e
	opReturn       = 0x0f
	opCall         = 0x10
	opCallIndirect = 0x11
	opDrop         = 0x1a
	opSelect       = 0x1b
	opSelectTyped  = 0x1c
	opLocalGet     = 0x20
	opLocalSet     = 0x21
	opLocalTee     = 0x22
	opGlobalGet    = 0x23
	opGlobalSet    = 0x24
	opTableGet     = 0x25
	opTableSet     = 0x26
	opFirstAccess  = 0x28 // i32.load
	opLastAccess   = 0x3e // i64.store32
	opMemorySize   = 0x3f
	opMemoryGrow   = 0x40
	opI32Const     = 0x41
	opI64Const     = 0x42
	opF32Const     = 0x43
	opF64Const     = 0x44
	opFirstNumeric = 0x45 // i32.eqz
	opI32LtS       = 0x48
	opI32Sub       = 0x6b
	opI32ShrU      = 0x76
	opLastNumeric  = 0xc4 // i64.extend32_s
	opRefNull      = 0xd0
	opRefIsNull    = 0xd1
	opRefFunc      = 0xd2
	opMisc         = 0xfc
	opVector       = 0xfd
)

// Instructions after opMisc. Those before memory.init are saturating conversions.
const (
	miscMemoryInit = 8 + iota
	miscDataDrop
	miscMemoryCopy
	miscMemoryFill
	miscTableInit
	miscElemDrop
	miscTableCopy
	miscTableGrow
	miscTableSize
	miscTableFill
)

// Instructions after opVector that have immediates.
const (
	vectorStore         = 0x0b // the last of the plain loads and stores
	vectorConst         = 0x0c
	vectorShuffle       = 0x0d
	vectorFirstLane     = 0x15
	vectorLastLane      = 0x22
	vectorFirstLoadLane = 0x54
	vectorLastStoreLane = 0x5b
	vectorLoad32Zero    = 0x5c
	vectorLoad64Zero    = 0x5d
)

// skipImmediates reads past an instruction that is copied as it is.
func skipImmediates(r *reader, op byte) {
	switch {
	case op >= opFirstNumeric && op <= opLastNumeric, op == opNop, op == opDrop, op == opSelect, op == opRefIsNull:
	case op >= opLocalGet && op <= opLocalTee, op == opTableGet, op == opTableSet:
		r.u32()
	case op >= opFirstAccess && op <= opLastAccess:
		skipAccess(r)
	case op == opMemorySize, op == opMemoryGrow:
		r.memoryIndex()
	case op == opI32Const:
		r.signed(32)
	case op == opI64Const:
		r.signed(64)
	case op == opF32Const:
		r.bytes(4)
	case op == opF64Const:
		r.bytes(8)
	case op == opRefNull:
		r.heapType()
	case op == opSelectTyped:
		if r.byte() != 1 {
			r.failf("select must have one type")
		}
		r.valueType()
	case op == opVector:
		skipVector(r)
	default:
		r.refuse(featureOfInstruction(op), "instruction %#x", op)
	}
}

// isAccess reports whether an encoded instruction is a load or a store.
func isAccess(code []byte) bool {
	if len(code) < 2 {
		return false
	}
	if code[0] == opVector {
		return code[1] <= vectorStore || code[1] >= vectorFirstLoadLane && code[1] <= vectorLoad64Zero
	}
	return code[0] >= opFirstAccess && code[0] <= opLastAccess
}

// isDivisionOrTruncation tells the numeric instructions that can trap: the division and remainder
// of integers, and the conversion of a float to an integer.
func isDivisionOrTruncation(op byte) bool {
	switch {
	case op >= 0x6d && op <= 0x70: // i32.div_s to i32.rem_u
	case op >= 0x7f && op <= 0x82: // i64.div_s to i64.rem_u
	case op >= 0xa8 && op <= 0xab: // i32.trunc_f32_s to i32.trunc_f64_u
	case op >= 0xae && op <= 0xb1: // i64.trunc_f32_s to i64.trunc_f64_u
	default:
		return false
	}
	return true
}

func skipAccess(r *reader) {
	const namesMemory = 1 << 6
	switch align := r.u32(); {
	case align&^7 == namesMemory:
		r.fail(MultipleMemories)
	case align > 4:
		r.failf("alignment 2^%d is too large", align)
	}
	r.u32()
}

func skipVector(r *reader) {
	// wazero takes one byte for the opcode, and runs the second byte of a longer
	// one as a nop. It would read any other encoding as different instructions
	// than the rewriter does, and those would go unmetered.
	op := r.byte()
	if op >= 0x80 {
		second := r.byte()
		if second != opNop {
			r.refuse(featureOfVector(uint32(op&0x7f)|uint32(second)<<7), "an unknown or padded vector instruction")
		}
	}
	switch {
	case op <= vectorStore, op == vectorLoad32Zero, op == vectorLoad64Zero:
		skipAccess(r)
	case op == vectorConst, op == vectorShuffle:
		r.bytes(16)
	case op >= vectorFirstLane && op <= vectorLastLane:
		r.byte()
	case op >= vectorFirstLoadLane && op <= vectorLastStoreLane:
		skipAccess(r)
		r.byte()
	}
}

// skipMisc reads past the immediates of an instruction after opMisc.
func skipMisc(r *reader, op uint32) {
	switch op {
	case miscMemoryInit:
		r.u32()
		r.memoryIndex()
	case miscMemoryCopy:
		r.memoryIndex()
		r.memoryIndex()
	case miscMemoryFill:
		r.memoryIndex()
	case miscTableInit, miscTableCopy:
		r.u32()
		r.u32()
	case miscDataDrop, miscElemDrop, miscTableGrow, miscTableSize, miscTableFill:
		r.u32()
	default:
		if op > miscTableFill {
			r.refuse(featureOfMisc(op), "instruction %#x %d", opMisc, op)
		}
	}
}
