package meter

// graph is the control-flow graph of a metered function, in the shape that wazero gives it.
type graph struct {
	blocks []basicBlock
	// reads has, for each local, the blocks that read it before they write it.
	// writes has the blocks that write it.
	reads, writes [][]blockID

	// These count what reachable code does.
	instructions int64
	copies       int64 // writes of a local, and reads of one that the block has used before
	trapTests    int64 // instructions that may trap, for which the compiler adds a test and an exit
	operands     int64 // values that calls and branches pass
}

// blockID is an index into a graph's blocks.
type blockID int32

const (
	entryBlock blockID = 0
	// noBlock is where unreachable code is. The compiler skips it.
	noBlock blockID = -1
)

type basicBlock struct {
	predecessors []blockID
	// depth is the length of the shortest path from the function's entry.
	depth int64
	// chain is how many blocks with one predecessor lead up to here, with this one. To find a local's value
	// at the end of this block, the compiler climbs through them all, and remembers nothing on the way.
	chain  int64
	isLoop bool
	// knownBounds is at least the number of addresses that the compiler remembers here as already
	// checked. Each block has its own copy of them.
	knownBounds int64
}

// scope is a block, loop or if that has not ended, or the function's body.
type scope struct {
	arity  int
	header blockID   // of a loop
	test   blockID   // the block that ends with an if's condition, until its else
	exits  []blockID // the blocks that branch to its end
}

// tracer builds a graph. It reads code that the rewriter has checked and written.
type tracer struct {
	graph
	module  *rewriter
	r       reader
	scopes  []scope
	current blockID
}

// trace builds the graph of a function's rewritten instructions.
func (w *rewriter) trace(code []byte, signature Signature, locals int64) *graph {
	t := &tracer{module: w, r: reader{data: code}}
	t.blocks = []basicBlock{{}}
	t.reads = make([][]blockID, locals)
	t.writes = make([][]blockID, locals)
	t.scopes = []scope{{arity: len(signature.Results), header: noBlock, test: noBlock}}
	t.call(signature)
	for len(t.r.data) > 0 {
		t.instruction()
	}
	return &t.graph
}

func (t *tracer) instruction() {
	r := &t.r
	mark := r.data
	if t.current != noBlock {
		t.instructions++
	}
	switch op := r.byte(); op {
	case opBlock, opLoop, opIf:
		t.open(op)
	case opElse:
		t.otherwise()
	case opEnd:
		t.end()
	case opBr:
		t.branch(t.current, r.u32())
		t.current = noBlock
	case opBrIf:
		t.branch(t.current, r.u32())
		t.current = t.newBlock(t.current)
	case opBrTable:
		for range r.u32() + 1 {
			t.branch(t.newEmptyBlock(t.current), r.u32())
		}
		t.current = noBlock
	case opReturn:
		t.branch(t.current, uint32(len(t.scopes)-1))
		t.current = noBlock
	case opUnreachable:
		t.current = noBlock
	case opCall:
		t.call(t.module.meteredSignature(r.u32()))
	case opCallIndirect:
		t.call(t.module.types[r.u32()])
		t.trapTest()
		r.u32()
	case opMemoryGrow:
		r.memoryIndex()
		t.call(Signature{})
	case opLocalGet, opLocalSet, opLocalTee:
		t.useLocal(op, r.u32())
	case opGlobalGet, opGlobalSet:
		r.u32()
	case opMisc:
		t.misc()
	default:
		skipImmediates(r, op)
		if isAccess(r.since(mark)) {
			t.access()
		} else if isDivisionOrTruncation(op) {
			t.trapTest()
		}
	}
}

// newBlock adds a block that follows the given ones, unless none of them is reachable.
func (t *tracer) newBlock(predecessors ...blockID) blockID {
	var block basicBlock
	for _, id := range predecessors {
		if id == noBlock {
			continue
		}
		before := t.blocks[id]
		if block.predecessors == nil {
			block.depth, block.knownBounds = before.depth+1, before.knownBounds
		}
		block.depth = min(block.depth, before.depth+1)
		block.knownBounds = min(block.knownBounds, before.knownBounds)
		block.predecessors = append(block.predecessors, id)
	}
	if block.predecessors == nil {
		return noBlock
	}
	if len(block.predecessors) == 1 {
		block.chain = t.blocks[block.predecessors[0]].chain + 1
	}
	t.blocks = append(t.blocks, block)
	return blockID(len(t.blocks) - 1)
}

// newEmptyBlock adds a block that only jumps. The compiler makes one for each label of a br_table and
// for the else of an if that has none, and passes no known bounds through it.
func (t *tracer) newEmptyBlock(predecessor blockID) blockID {
	id := t.newBlock(predecessor)
	if id != noBlock {
		t.blocks[id].knownBounds = 0
	}
	return id
}

func (t *tracer) open(op byte) {
	s := scope{header: noBlock, test: noBlock}
	if index := t.r.signed(33); index >= 0 {
		s.arity = len(t.module.types[index].Params) + len(t.module.types[index].Results)
	}
	t.operands += int64(s.arity)
	switch op {
	case opLoop:
		t.current = t.newBlock(t.current)
		s.header = t.current
		if s.header != noBlock {
			t.blocks[s.header].isLoop = true
			t.blocks[s.header].chain = 0
		}
	case opIf:
		s.test = t.current
		t.current = t.newBlock(s.test)
	}
	t.scopes = append(t.scopes, s)
}

func (t *tracer) otherwise() {
	s := &t.scopes[len(t.scopes)-1]
	s.exits = append(s.exits, t.current)
	t.operands += int64(s.arity)
	t.current = t.newBlock(s.test)
	s.test = noBlock
}

func (t *tracer) end() {
	s := t.scopes[len(t.scopes)-1]
	t.scopes = t.scopes[:len(t.scopes)-1]
	missingElse := t.newEmptyBlock(s.test)
	t.current = t.newBlock(append(s.exits, t.current, missingElse)...)
}

func (t *tracer) branch(from blockID, depth uint32) {
	if from == noBlock {
		return
	}
	s := &t.scopes[len(t.scopes)-1-int(depth)]
	t.operands += int64(s.arity)
	if s.header == noBlock {
		s.exits = append(s.exits, from)
		return
	}
	header := &t.blocks[s.header]
	header.predecessors = append(header.predecessors, from)
}

// call counts a call's values. The compiler reloads every mutable global after it.
func (t *tracer) call(s Signature) {
	if t.current != noBlock {
		t.operands += int64(int(t.module.mutableGlobals) + addedGlobals + len(s.Params) + len(s.Results))
	}
}

func (t *tracer) trapTest() {
	if t.current != noBlock {
		t.trapTests++
	}
}

func (t *tracer) access() {
	t.trapTest()
	if t.current != noBlock {
		t.blocks[t.current].knownBounds++
	}
}

func (t *tracer) misc() {
	op := t.r.u32()
	skipMisc(&t.r, op)
	t.trapTest()
	isFill := op == miscMemoryFill || op == miscTableFill
	if !isFill || t.current == noBlock {
		return
	}
	// The compiler expands a fill to a test and a loop.
	test := t.current
	loop := t.newBlock(t.newBlock(test))
	t.blocks[loop].predecessors = append(t.blocks[loop].predecessors, loop)
	t.current = t.newBlock(test, loop)
}

func (t *tracer) useLocal(op byte, local uint32) {
	// The engine refuses a local that does not exist.
	if t.current == noBlock || int64(local) >= int64(len(t.reads)) {
		return
	}
	written := endsWith(t.writes[local], t.current)
	if op == opLocalGet && !written && !endsWith(t.reads[local], t.current) {
		t.reads[local] = append(t.reads[local], t.current)
		return
	}
	if op != opLocalGet && !written {
		t.writes[local] = append(t.writes[local], t.current)
	}
	t.copies++
}

func endsWith(blocks []blockID, id blockID) bool {
	return len(blocks) > 0 && blocks[len(blocks)-1] == id
}

// meteredSignature gives the type of a function by its index in the rewritten module.
func (w *rewriter) meteredSignature(function uint32) Signature {
	switch {
	case function == w.importedFunctions:
		return Signature{Results: string(rune(typeI32))}
	case function > w.importedFunctions:
		function--
	}
	return w.types[w.functions[function]]
}
