package meter

// frame is a block, loop or if that has not ended, or the function's body.
type frame struct {
	op     byte
	serial int // counts frames from the start of the function
	arity  int
	entry  path // on reaching an if that has had no else yet
	exit   path // of the branches to its end
	// voidRun counts the frames without parameters or results that were opened
	// one straight after another, from a loop up to this one.
	voidRun  int
	dispatch *dispatch
}

// dispatch describes a loop that begins by branching on a local:
//
//	loop  block  block ...  local.get $next  br_table ...
//
// Go compiles every jump to "i32.const n, local.set $next, br loop". Sending
// the forward ones straight to their block spares them the loop's fuel check.
type dispatch struct {
	local   uint32
	targets []int // the frame for each value of the local; the last is the default
}

func (f *function) open(fr frame) {
	fr.serial = f.opened
	f.opened++
	f.frames = append(f.frames, fr)
}

func (f *function) top() *frame { return &f.frames[len(f.frames)-1] }

func (f *function) block(op byte) {
	fr := frame{op: op}
	t := f.r.signed(33)
	void := t == typeVoid-0x80
	switch {
	case t >= int64(len(f.types)):
		f.r.failf("type %d does not exist", t)
	case t >= 0:
		fr.arity = len(f.types[t].Params) + len(f.types[t].Results)
	case !void && (t < -0x40 || !isValueType(byte(t)&0x7f)):
		f.r.refuse(featureOfType(byte(t)&0x7f), "block type %d", t)
	}
	f.code = appendSigned(append(f.code, op), t)
	f.countBlocks(1, fr.arity)
	switch op {
	case opIf:
		fr.entry = f.path
		f.countBlocks(1, fr.arity)
	case opLoop:
		if f.loops++; f.loops > maxLoopDepth {
			f.r.failf("its loops nest over %d deep", maxLoopDepth)
		}
		f.check(0)
		if void {
			fr.voidRun = 1
		}
	case opBlock:
		if run := f.top().voidRun; void && run > 0 && (f.last.op == opBlock || f.last.op == opLoop) {
			fr.voidRun = run + 1
		}
	}
	f.open(fr)
}

func (f *function) otherwise() {
	fr := f.top()
	if fr.op != opIf {
		f.r.failf("else has no if")
	}
	fr.exit.join(f.path)
	fr.op, f.path, fr.entry = opElse, fr.entry, path{}
}

func (f *function) end() {
	if f.top().op == opLoop {
		f.loops--
	}
	f.path.join(f.top().exit)
	f.path.join(f.top().entry)
	f.frames = f.frames[:len(f.frames)-1]
}

// label reads a branch's depth and gives the position of its frame.
func (f *function) label() int {
	depth, ok := f.r.index("label", len(f.frames))
	if !ok {
		return 0
	}
	return len(f.frames) - 1 - int(depth)
}

func (f *function) branch(target int) {
	fr := &f.frames[target]
	if fr.op != opLoop {
		fr.exit.join(f.path)
	}
	f.countBlocks(1, fr.arity)
}

func (f *function) jump() {
	target := f.label()
	if d := f.frames[target].dispatch; d != nil && f.beforeLast.op == opI32Const && f.last == (instruction{opLocalSet, d.local}) {
		to := d.targets[min(f.beforeLast.value, uint32(len(d.targets)-1))]
		// A block that has ended lies behind, and its position may have been reused.
		if to > target && to < len(f.frames) && f.frames[to].serial-f.frames[target].serial == to-target {
			target = to
		}
	}
	f.branch(target)
	f.path = path{}
	f.code = appendU32(append(f.code, opBr), uint32(len(f.frames)-1-target))
}

func (f *function) table() {
	targets := make([]int, f.r.count("labels", maxFunctionWork/workPerBlock)+1)
	for i := range targets {
		targets[i] = f.label()
		f.branch(targets[i])
	}
	f.path = path{}
	if run := f.top().voidRun; run > 0 && f.beforeLast.op == opBlock && f.last.op == opLocalGet {
		f.frames[len(f.frames)-run].dispatch = &dispatch{local: f.last.value, targets: targets}
	}
}
