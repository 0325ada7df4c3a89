package sandbox

import (
	"context"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox/scratch"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Limits bounds an instance. Timeout and Memory must be positive.
type Limits struct {
	// Timeout is the wall-clock time that one callback may take.
	Timeout time.Duration
	// Memory bounds the bytes of linear memory and the scratch folder together. The folder's whole size is set aside.
	Memory int64
	Grants Grants
	// Pacer may be nil.
	Pacer Pacer
	// Lifetime may be nil. Once it ends, a callback that is not brief is cut off with the code Unavailable.
	Lifetime context.Context
}

// LogFunc receives a guest's log lines and printed output, on the goroutine
// that called Instantiate or Invoke. Their secrets are hidden.
type LogFunc func(level abi.Level, text string)

// Result is what a callback answered. Output belongs to the caller.
type Result struct {
	Status abi.Status
	Output []byte
	// Spent says that the instance has run to its end, and must be closed.
	Spent bool
	// Transcript is what a command printed before it failed, as lines to add to the message of that failure.
	// It comes with an error too. Its secrets are hidden.
	Transcript string
}

// Invocation is one run of a callback.
type Invocation struct {
	Callback abi.Callback
	Input    []byte
	// Args follow those of the Grants. Only a command sees them.
	Args []string
	// Trace is the trace context for its HTTP requests, if any.
	Trace string
	// Limit is a time limit that counts if it is shorter than the instance's.
	Limit time.Duration
}

// Env is the world as one callback sees it. Byte arguments alias guest memory,
// so an Env copies what it keeps.
//
// An error that is an abi.Code goes to the guest and has no other effect. Any
// other error dooms the callback: Invoke returns it whatever the guest does next.
type Env interface {
	// Context appends the field's value to dst.
	Context(field abi.Field, dst []byte) (value []byte, ok bool)
	Config() map[string]string
	Get(key []byte) (value []byte, found bool, err error)
	Put(key, value []byte) error
	Delete(key []byte) error
	Scan(start, end []byte, limit int) (abi.Page, error)
	Send(abi.Outgoing) error
	Publish(abi.Publication) error
	SetTimer(abi.DueTimer) error
	CancelTimer(name string) error
	Metric(kind abi.MetricKind, name string, value float64) error
}

// minStartTimeout lets a language runtime start in a pool whose calls must be quick.
const minStartTimeout = 2 * time.Second

// Instance is a running module. One goroutine at a time may use it.
type Instance struct {
	shared   *shared // nil once closed
	machine  machine
	memory   *memory
	timeout  time.Duration
	log      LogFunc
	grants   Grants
	pacer    Pacer
	lifetime context.Context
	prepared bool // the program's prelude has run

	files     []*descriptor // by number; nil where one was closed
	maxFiles  int
	scratchFS *scratch.FS // nil unless one is granted

	callbacks [abi.NumCallbacks]entry // each is resolved on first use
	stack     [1]uint64
	scratch   []byte // for Env.Context
	call
}

// call is the state of the callback that is running.
type call struct {
	env         Env // nil while the instance starts
	input       []byte
	output      []byte
	inputOffset int64  // of a command's standard input
	errorOutput []byte // a command's standard error
	held        []byte // for result_read; nil if there is none
	args        []string
	trace       string
	inMain      bool // the export that runs is _start

	limit     time.Duration
	began     time.Duration // on the clock of now
	lastYield time.Duration
	native    nativeStack

	console   console
	panicText string
	errorText string // an Extism plugin's own
	exitCode  uint32
	// failure is the first reason why the callback cannot succeed.
	failure error
}

// Instantiate makes an instance and runs its start function and _initialize,
// which together may take the longer of limits.Timeout and two seconds. log may be nil.
func (m *Module) Instantiate(limits Limits, log LogFunc) (*Instance, error) {
	p := m.shared.program
	limits.Memory -= limits.Grants.Scratch.Size
	if p.minMemory > limits.Memory {
		return nil, badModule("the module needs %s of memory to start, over the memory limit of %s; raise the pool's limit",
			wire.Size(p.minMemory), describeMemoryLimit(limits.Memory, limits.Grants.Scratch))
	}
	if !m.shared.acquire() {
		return nil, wire.Errorf(wire.Unavailable, "the module is closed")
	}
	in := &Instance{shared: m.shared, timeout: limits.Timeout, log: log, memory: &memory{}, grants: limits.Grants, pacer: limits.Pacer}
	in.lifetime = limits.Lifetime
	if in.lifetime == nil {
		in.lifetime = context.Background()
	}
	in.openDescriptors()
	if err := in.start(p, limits); err != nil {
		in.Close()
		return nil, err
	}
	return in, nil
}

func (in *Instance) start(p *program, limits Limits) (err error) {
	if in.machine, err = p.instantiate(in, limits); err != nil {
		return err
	}
	in.begin(nil, nil, max(limits.Timeout, minStartTimeout))
	defer in.finish()
	for _, export := range p.starters {
		if err := in.run(in.machine.entry(export), "start-up"); err != nil {
			return err
		}
	}
	return nil
}

// Invoke runs a callback. One that the module does not export gives
// StatusUnhandled. After an error the caller must close the instance.
func (in *Instance) Invoke(cb abi.Callback, input []byte, env Env) (Result, error) {
	return in.Run(Invocation{Callback: cb, Input: input, Limit: in.timeout}, env)
}

// Run is Invoke with all that a call can bring.
func (in *Instance) Run(invocation Invocation, env Env) (Result, error) {
	cb, input := invocation.Callback, invocation.Input
	if in.shared == nil {
		return Result{}, wire.Errorf(wire.Internal, "the instance is closed")
	}
	if cb >= abi.NumCallbacks || !in.shared.program.callbacks[cb] {
		return Result{Status: abi.StatusUnhandled}, nil
	}
	in.begin(env, input, min(invocation.Limit, in.timeout))
	defer in.finish()
	in.args, in.trace = invocation.Args, invocation.Trace
	if p := in.shared.program; p.kind != kindPlugin {
		return in.invokeExport(p)
	}
	if in.callbacks[cb].call == nil {
		in.callbacks[cb] = in.machine.entry(cb.Export())
	}
	in.stack[0] = uint64(len(input))
	if err := in.run(in.callbacks[cb], cb.String()); err != nil {
		return Result{}, err
	}
	status := abi.Status(in.stack[0])
	if declared := in.shared.program.version; !declared.Has(status) {
		fault := trapf("it returned the unknown status %d for a module of ABI %s", status, declared)
		return Result{}, in.trapped(cb.String(), fault)
	}
	if status == abi.StatusError {
		in.output = append(in.output, in.timeZoneNote(string(in.output))...)
	}
	return Result{Status: status, Output: in.output}, nil
}

func (in *Instance) begin(env Env, input []byte, limit time.Duration) {
	in.env, in.input, in.limit = env, input, limit
	in.began = now()
	in.lastYield = in.began
	in.memory.refused = false
}

// finish lets go of everything that the callback used.
func (in *Instance) finish() { in.call = call{} }

func (in *Instance) run(e entry, stage string) error {
	in.native = e.native
	err := e.call()
	in.flush()
	if in.native.overflowed() {
		in.doom(errStackOverflow)
	}
	if err == nil && in.failure == nil {
		return nil
	}
	return in.explain(stage, err)
}

// MemorySize gives the bytes of linear memory and of what is in the scratch folder.
func (in *Instance) MemorySize() int64 {
	size := len(in.memory.data)
	if m, ok := in.machine.(*extismMachine); ok {
		size += len(m.kernel.data)
	}
	if in.scratchFS != nil {
		return int64(size) + in.scratchFS.Used()
	}
	return int64(size)
}

// Close frees the instance's memory at once. It must not overlap Invoke.
func (in *Instance) Close() {
	if in.shared == nil {
		return
	}
	if in.machine != nil {
		in.machine.close()
	}
	in.closeDescriptors()
	in.memory.Free()
	in.shared.release()
	*in = Instance{memory: in.memory}
}
