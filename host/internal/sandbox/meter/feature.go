package meter

// Feature is an extension of WebAssembly 2.0. As an error, it says that a module uses the extension.
type Feature string

// The features that the rewriter recognizes and refuses.
const (
	Exceptions        Feature = "exceptions"
	TailCalls         Feature = "tail calls"
	Threads           Feature = "threads (atomics or shared memory)"
	GarbageCollection Feature = "garbage collection (WasmGC)"
	TypedReferences   Feature = "typed references (function references or WasmGC)"
	Memory64          Feature = "64-bit memory or tables (memory64)"
	MultipleMemories  Feature = "multiple memories"
	RelaxedSIMD       Feature = "relaxed SIMD"
	HalfPrecision     Feature = "half-precision floats (FP16)"
	ExtendedConstants Feature = "extended constant expressions"
	WideArithmetic    Feature = "wide arithmetic"
	CustomPageSizes   Feature = "custom page sizes"
	MemoryControl     Feature = "memory control (memory.discard)"
	StackSwitching    Feature = "stack switching"
	CompactImports    Feature = "the compact import section"
)

func (f Feature) Error() string { return "it uses " + string(f) }

// tableWithInitializer stands where a table's type would, if an expression gives its first entries.
const tableWithInitializer = 0x40

// Each function below takes an encoding that WebAssembly 2.0 lacks. It gives the feature that adds
// the encoding, or "" if it knows of none.

func featureOfInstruction(op byte) Feature {
	switch op {
	case 0x06, 0x07, 0x09, 0x18, 0x19: // try, catch, rethrow, delegate, catch_all
		return Exceptions
	case 0x08, 0x0a, 0x1f: // throw, throw_ref, try_table
		return Exceptions
	case 0x12, 0x13, 0x15: // return_call, return_call_indirect, return_call_ref
		return TailCalls
	case 0x14, 0xd4, 0xd5, 0xd6: // call_ref, ref.as_non_null, br_on_null, br_on_non_null
		return TypedReferences
	case 0xd3, 0xfb: // ref.eq, and the prefix of the instructions on structs and arrays
		return GarbageCollection
	case 0xe0, 0xe1, 0xe2, 0xe3, 0xe4, 0xe5, 0xe6: // cont.new to switch
		return StackSwitching
	case 0xfe: // the prefix of the atomic instructions
		return Threads
	}
	return ""
}

// featureOfMisc takes the number that follows opMisc.
func featureOfMisc(op uint32) Feature {
	switch op {
	case 18: // memory.discard
		return MemoryControl
	case 19, 20, 21, 22: // i64.add128, i64.sub128, i64.mul_wide_s, i64.mul_wide_u
		return WideArithmetic
	}
	return ""
}

// featureOfVector takes the number that follows opVector.
func featureOfVector(op uint32) Feature {
	switch {
	case op >= 0x100 && op < 0x120:
		return RelaxedSIMD
	case op >= 0x120 && op < 0x150:
		return HalfPrecision
	}
	return ""
}

// featureOfConstant takes the second instruction of a constant expression.
func featureOfConstant(op byte) Feature {
	switch op {
	case opI32Const, opI64Const, opGlobalGet:
		return ExtendedConstants
	}
	return featureOfInstruction(op)
}

// featureOfType takes the first byte of a value type, or of an entry in the type section.
func featureOfType(code byte) Feature {
	switch code {
	case 0x69, 0x74: // exnref, nullexnref
		return Exceptions
	case 0x63, 0x64: // (ref null t), (ref t)
		return TypedReferences
	case 0x6a, 0x6b, 0x6c, 0x6d, 0x6e, 0x71, 0x72, 0x73: // arrayref to anyref, and the null references
		return GarbageCollection
	case 0x4e, 0x4f, 0x50, 0x5e, 0x5f: // rec, sub final, sub, array, struct
		return GarbageCollection
	case 0x5d, 0x68, 0x75: // cont, contref, nullcontref
		return StackSwitching
	case 0x65: // shared
		return Threads
	}
	return ""
}

func featureOfKind(k Kind) Feature {
	switch k {
	case 0x04: // a tag
		return Exceptions
	case 0x7e, 0x7f: // several imports under one module name
		return CompactImports
	}
	return ""
}

// featureOfLimits takes the flags that come before the size of a memory or a table.
func featureOfLimits(flags byte) Feature {
	const shared, wide, pageSize = 1 << 1, 1 << 2, 1 << 3
	switch {
	case flags >= pageSize<<1:
		return ""
	case flags&wide != 0:
		return Memory64
	case flags&shared != 0:
		return Threads
	}
	return CustomPageSizes
}
