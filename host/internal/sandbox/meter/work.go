package meter

import "errors"

// Work estimates what compiling takes, in units of about 50 bytes of peak memory or a quarter of
// a microsecond. A small module can ask for a great deal, because the compiler tracks locals through
// blocks and reloads each global after each call.
//
// There are two estimates, and the lower one counts. The coarse one comes free with rewriting, and
// assumes that every local is live in every block. That is far too high for unoptimized code, which
// has a new local for each value. So a function with a high coarse estimate is also traced, to find
// where its locals are really live.
const (
	maxFunctionWork = 1 << 23
	maxModuleWork   = 1 << 31

	// ordinaryWork is the coarse estimate up to which a function is not worth tracing.
	ordinaryWork = maxFunctionWork / 64
	// maxTracingSteps keeps the refusal of a module quick. Once its functions have taken this many
	// steps, those that remain have only the coarse estimate.
	maxTracingSteps = 1 << 26
)

// The weights of the coarse estimate. Raising one would refuse modules that nodes have stored.
const (
	workPerValue  = 8
	workPerAccess = 48 // a load or store, with its bounds check
	workPerBlock  = 96
)

// The weights of the traced estimate, fitted to wazero. BenchmarkCompile compares the estimate with
// the measured cost of a function that stresses each of them.
const (
	tracedInstruction = 10
	tracedCopy        = 1
	tracedTrapTest    = 80
	tracedOperand     = 10
	tracedEdge        = 56
	tracedKnownBound  = 1
	// tracedLiveEdge is for a local that is live along an edge. tracedPhiEdge is added where the edge
	// meets others that may bring a different value, so that the local must be passed as an argument.
	tracedLiveEdge = 1
	tracedPhiEdge  = 8

	// Three passes take quadratic time and no memory. One climbs the dominator tree from each edge. One
	// climbs a chain of blocks for each local that is live where edges meet. One visits each pair of an
	// edge's arguments. So many of their steps make one unit.
	dominatorStepsPerUnit = 32
	chainStepsPerUnit     = 32
	argumentPairsPerUnit  = 1024
	// loopPairWeight is for the edges into a loop, on which even an unchanged local is an argument at first.
	loopPairWeight = 4
)

// ErrTooComplex reports a function or a module whose estimated work is over the limit.
var ErrTooComplex = errors.New("it is too complex to compile")

// moduleWork sums over the functions that have been rewritten.
type moduleWork struct {
	estimate, coarse int64
	tracingSteps     int64
}

// globalsWork is the cost of declaring every global anew for each function.
func (w *rewriter) globalsWork() int64 {
	defined := len(w.functions) - int(w.importedFunctions)
	return int64(defined) * int64(int(w.globals)+len(w.references))
}

// addWork estimates a rewritten function, and adds it to the module's work or refuses it.
func (f *function) addWork(signature Signature) {
	coarse := f.cost + f.blocks*f.locals
	estimate := coarse
	if coarse > f.traceAbove && f.work.tracingSteps < maxTracingSteps {
		g := f.trace(f.code, signature, f.locals)
		traced, steps := g.work(min(coarse, maxFunctionWork))
		estimate = min(coarse, traced)
		f.work.tracingSteps += steps
	}
	if estimate > maxFunctionWork {
		f.r.fail(ErrTooComplex)
	}
	if coarse > maxFunctionWork {
		f.PastCoarseLimit = true
	}
	f.work.estimate += estimate
	f.work.coarse += coarse
}

// work gives the traced estimate, and the steps that finding it took. Once the estimate is known to
// be over limit, it stops and gives some number over limit.
func (g *graph) work(limit int64) (work, steps int64) {
	work = g.copies*tracedCopy + (g.instructions-g.copies)*tracedInstruction
	work += g.trapTests*tracedTrapTest + g.operands*tracedOperand

	live := newLiveness(g)
	for local := 0; local < len(g.reads) && work <= limit; local++ {
		edges, phiEdges := live.follow(local)
		work += edges*tracedLiveEdge + phiEdges*tracedPhiEdge
		steps += edges
	}

	var dominatorSteps, chainSteps, argumentPairs int64
	for id, block := range g.blocks {
		edges := int64(len(block.predecessors))
		work += edges*tracedEdge + block.knownBounds*tracedKnownBound
		dominatorSteps += edges * block.depth
		if edges < 2 {
			continue
		}
		locals := live.locals[id]
		for _, before := range block.predecessors {
			chainSteps += locals * g.blocks[before].chain
		}
		pairs := edges * locals * locals
		if block.isLoop {
			pairs *= loopPairWeight
		}
		argumentPairs += pairs
	}
	work += dominatorSteps/dominatorStepsPerUnit + chainSteps/chainStepsPerUnit + argumentPairs/argumentPairsPerUnit
	return work, steps
}

// liveness finds where locals are live. A local is live on entry to a block if some path from there
// reads it before writing it.
type liveness struct {
	*graph
	locals []int64 // how many are live on entry to each block
	// writtenIn and liveIn hold for each block the last local, counted from 1, that is written or live there.
	writtenIn, liveIn []int
	pending           []blockID
}

func newLiveness(g *graph) *liveness {
	n := len(g.blocks)
	return &liveness{graph: g, locals: make([]int64, n), writtenIn: make([]int, n), liveIn: make([]int, n)}
}

// follow walks back from the reads of a local to its writes, as the compiler does. It counts the
// edges that it takes, and those among them on which the local may be an argument.
func (l *liveness) follow(local int) (edges, phiEdges int64) {
	stamp := local + 1
	for _, id := range l.writes[local] {
		l.writtenIn[id] = stamp
	}
	for _, id := range l.reads[local] {
		l.liveIn[id] = stamp
	}
	l.pending = append(l.pending[:0], l.reads[local]...)
	var mergingEdges int64
	for len(l.pending) > 0 {
		id := l.pending[len(l.pending)-1]
		l.pending = l.pending[:len(l.pending)-1]
		l.locals[id]++
		predecessors := l.blocks[id].predecessors
		edges += int64(len(predecessors))
		if len(predecessors) > 1 {
			mergingEdges += int64(len(predecessors))
		}
		for _, before := range predecessors {
			if l.writtenIn[before] != stamp && l.liveIn[before] != stamp {
				l.liveIn[before] = stamp
				l.pending = append(l.pending, before)
			}
		}
	}

	values := len(l.writes[local])
	if l.liveIn[entryBlock] == stamp {
		values++ // the one that it has when the function begins
	}
	if values > 1 {
		phiEdges = mergingEdges
	}
	return edges, phiEdges
}
