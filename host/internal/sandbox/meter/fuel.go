package meter

// A check spends one unit of fuel, which pays for up to maxSpan instructions.
// There is a check at each loop header, wherever some path would pass maxSpan,
// and on entry to a function that could call another, or run for longer than
// leafSpan, without meeting one.
const (
	maxSpan = 1000
	// leafSpan is what a caller counts for a call, and so what a callee may run
	// with no check of its own.
	leafSpan = 64
	// Bulk instructions spend one more unit per 1<<shift bytes or table entries.
	memoryShift = 8
	tableShift  = 5
)

// path describes the worst of all ways to reach a point in a function. The
// zero value is that of unreachable code.
type path struct {
	span      int  // instructions since the last check
	unchecked bool // there may have been no check since the function's entry
}

func (p *path) join(other path) {
	p.span = max(p.span, other.span)
	p.unchecked = p.unchecked || other.unchecked
}

// appendCheck appends code that spends fuel and refills it when it has run
// out. It leaves the operand stack alone and uses no local. With a shift above
// zero it also spends the length global, shifted right by that much.
func (w *rewriter) appendCheck(b []byte, shift byte) []byte {
	fuel := w.fuelGlobal()
	b = appendU32(append(b, opGlobalGet), fuel)
	if shift > 0 {
		b = appendU32(append(b, opGlobalGet), w.lengthGlobal())
		b = append(b, opI32Const, shift, opI32ShrU, opI32Sub)
	}
	b = appendU32(append(b, opI32Const, 1, opI32Sub, opGlobalSet), fuel)
	b = appendU32(append(b, opGlobalGet), fuel)
	b = appendU32(append(b, opI32Const, 0, opI32LtS, opIf, typeVoid, opCall), w.importedFunctions)
	b = appendU32(append(b, opGlobalSet), fuel)
	return append(b, opEnd)
}

func (f *function) check(shift byte) {
	f.code = f.appendCheck(f.code, shift)
	f.path = path{}
	f.countBlocks(2, 0)
	f.countCall(Signature{})
}

// chargeLength meters a bulk instruction, whose length is on top of the stack.
func (f *function) chargeLength(shift byte) {
	if f.last.op == opI32Const && f.last.value>>shift == 0 {
		f.path.span += leafSpan
		return
	}
	f.code = appendU32(append(f.code, opGlobalSet), f.lengthGlobal())
	f.check(shift)
	f.code = appendU32(append(f.code, opGlobalGet), f.lengthGlobal())
}
