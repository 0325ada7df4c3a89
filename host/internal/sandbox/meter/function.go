package meter

import "fmt"

// function is the state of rewriting one body.
type function struct {
	*rewriter
	r    *reader
	code []byte

	frames     []frame
	opened     int // frames so far
	loops      int // among the frames
	path       path
	entryCheck bool

	last, beforeLast instruction
	locals           int64
	blocks           int64 // that the compiler will make
	cost             int64 // the coarse estimate of the compiler's work, but for tracking locals through blocks
}

// instruction is an opcode, with the operand of an i32.const, local.get or local.set.
type instruction struct {
	op    byte
	value uint32
}

func (w *rewriter) readCode(r *reader) {
	defined := w.functions[w.importedFunctions:]
	if n := r.count("bodies", maxFunctions); int(n) != len(defined) {
		r.failf("%d bodies for %d functions", n, len(defined))
	}
	out := &vector{count: uint32(len(defined)), items: make([]byte, 0, len(r.data)+len(r.data)/8)}
	w.out[sectionCode] = out
	var f function
	var head []byte
	var locals int64
	for i, t := range defined {
		body := reader{data: r.bytes(r.u32())}
		if r.err != nil {
			return
		}
		f = function{rewriter: w, r: &body, code: f.code[:0], frames: f.frames[:0]}
		head = append(head[:0], f.readLocals(w.types[t])...)
		f.rewrite(w.types[t])
		if f.entryCheck {
			head = w.appendCheck(head, 0)
		}
		out.items = appendU32(out.items, uint32(len(head)+len(f.code)))
		out.items = append(append(out.items, head...), f.code...)

		if body.err == nil {
			f.addWork(w.types[t])
		}
		locals += f.locals
		switch {
		case body.err != nil:
			r.fail(fmt.Errorf("function %d: %w", i+int(w.importedFunctions), body.err))
		case locals > maxTotalLocal:
			r.failf("the functions have over %d locals in all", maxTotalLocal)
		case w.work.estimate+w.globalsWork() > maxModuleWork:
			r.fail(ErrTooComplex)
		}
	}
	if w.work.coarse+w.globalsWork() > maxModuleWork {
		w.PastCoarseLimit = true
	}
}

// readLocals reads the declarations of locals and gives their bytes.
func (f *function) readLocals(signature Signature) []byte {
	mark := f.r.data
	f.locals = int64(len(signature.Params))
	for n := f.r.count("groups of locals", maxLocals); n > 0 && f.r.err == nil; n-- {
		f.locals += int64(f.r.u32())
		f.r.valueType()
	}
	if f.locals > maxLocals {
		f.r.failf("%d locals, over the limit of %d", f.locals, maxLocals)
	}
	return f.r.since(mark)
}

func (f *function) rewrite(signature Signature) {
	f.path.unchecked = true
	f.open(frame{op: opBlock, arity: len(signature.Results)})
	f.countCall(signature)
	for len(f.frames) > 0 && f.r.err == nil {
		if f.path.span >= maxSpan {
			f.check(0)
		}
		f.path.span++
		f.beforeLast, f.last = f.last, f.instruction()
		if f.cost += workPerValue; f.cost > maxFunctionWork {
			f.r.fail(ErrTooComplex)
		}
	}
	if len(f.r.data) > 0 {
		f.r.failf("there is code after its end")
	}
	if f.path.unchecked && f.path.span > leafSpan {
		f.entryCheck = true
	}
}

// instruction rewrites the next instruction. A case that does not return has
// it copied unchanged.
func (f *function) instruction() instruction {
	r := f.r
	mark := r.data
	in := instruction{op: r.byte()}
	switch in.op {
	case opBlock, opLoop, opIf:
		f.block(in.op)
		return in
	case opElse:
		f.otherwise()
	case opEnd:
		f.end()
	case opBr:
		f.jump()
		return in
	case opBrIf:
		f.branch(f.label())
	case opBrTable:
		f.table()
	case opReturn:
		f.branch(0)
		f.path = path{}
	case opUnreachable:
		f.path = path{}
	case opCall:
		if callee, ok := r.index("function", len(f.functions)); ok {
			f.call(f.functions[callee], callee >= f.importedFunctions)
			f.code = appendU32(append(f.code, opCall), f.shift(callee))
		}
		return in
	case opCallIndirect:
		if t, ok := r.index("type", len(f.types)); ok {
			f.call(t, true)
		}
		r.u32()
	case opGlobalGet, opGlobalSet:
		r.index("global", int(f.globals))
	case opLocalGet, opLocalSet:
		in.value = r.u32()
	case opI32Const:
		in.value = uint32(r.signed(32))
	case opRefFunc:
		f.refFunc()
		return in
	case opMemoryGrow:
		r.memoryIndex()
		f.path.span += leafSpan
		f.countCall(Signature{})
		f.code = appendU32(append(append(f.code, r.since(mark)...), opGlobalSet), f.grownGlobal())
		f.code = appendU32(append(f.code, opGlobalGet), f.grownGlobal())
		return in
	case opMisc:
		f.misc()
		return in
	default:
		skipImmediates(r, in.op)
		if isAccess(r.since(mark)) {
			f.cost += workPerAccess
		}
	}
	f.code = append(f.code, r.since(mark)...)
	return in
}

func (f *function) call(t uint32, mayRecurse bool) {
	if mayRecurse && f.path.unchecked {
		f.entryCheck = true
	}
	f.path.span += leafSpan
	f.countCall(f.types[t])
}

// refFunc replaces ref.func by a read of a constant global, because wazero
// allocates each time it runs ref.func and frees nothing until the instance ends.
func (f *function) refFunc() {
	target := f.r.u32()
	if !f.declared[target] {
		f.r.failf("ref.func names function %d, which is not declared", target)
		return
	}
	global, ok := f.references[target]
	if !ok {
		global = f.firstReference() + uint32(len(f.references))
		f.references[target] = global
	}
	f.code = appendU32(append(f.code, opGlobalGet), global)
}

func (f *function) misc() {
	op := f.r.u32()
	mark := f.r.data
	skipMisc(f.r, op)
	f.namesSegments = f.namesSegments || op == miscMemoryInit || op == miscDataDrop
	switch op {
	case miscMemoryInit, miscMemoryCopy, miscMemoryFill:
		f.chargeLength(memoryShift)
	case miscTableInit, miscTableCopy, miscTableGrow, miscTableFill:
		f.chargeLength(tableShift)
	}
	if op == miscMemoryFill || op == miscTableFill {
		f.countBlocks(3, 0) // the compiler expands these to loops
	}
	f.code = append(appendU32(append(f.code, opMisc), op), f.r.since(mark)...)
}

func (f *function) countBlocks(n int64, arity int) {
	f.blocks += n
	f.cost += n * (workPerBlock + workPerValue*int64(arity))
}

func (f *function) countCall(s Signature) {
	f.cost += workPerValue * int64(int(f.mutableGlobals)+len(s.Params)+len(s.Results))
}
