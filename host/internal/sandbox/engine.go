// Package sandbox runs plugins on wazero or wasmtime. It validates, meters and
// compiles a module, and gives each instance its host functions and what it was
// granted, within limits on time, memory, stack, output and logs.
package sandbox

import (
	"cmp"
	"context"
	"crypto/sha256"
	"runtime"
	"runtime/debug"
	"sync"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The names of the engines.
const (
	Wazero   = "wazero"
	Wasmtime = "wasmtime"
)

// compilers has those of this build.
var compilers = map[string]compiler{Wazero: compileWazero}

// CheckEngine refuses the name of an engine that this build lacks.
func CheckEngine(name string) error {
	switch {
	case compilers[name] != nil:
		return nil
	case name == Wasmtime:
		return wire.Errorf(wire.Invalid, "engine is wasmtime, and this build has only wazero; with a C compiler, build one that has both: go build -tags wasmtime ./cmd/meshhost")
	}
	return wire.Errorf(wire.Invalid, "engine is %.40q; it must be wazero or wasmtime", name)
}

// Available gives an engine's name if this build has it, and otherwise "". Limits and
// errors are the same on all, so a node can stand in for one that has another build.
func Available(name string) string {
	if compilers[name] == nil {
		return ""
	}
	return name
}

// Options configures an Engine.
type Options struct {
	// CacheDir keeps compiled code between runs. If it is empty no file is used.
	CacheDir string
	// Engine is the one to use unless another is named. Empty means wazero.
	Engine string
	// Clock is the time of day that guests see. Nil means the machine's.
	Clock func() time.Time
}

// Engine compiles modules. It is safe for concurrent use.
type Engine struct {
	preferred string
	clock     func() time.Time
	cache     *diskCache  // nil without a CacheDir
	slots     *fair.Limit // one for each compilation that is running, by the module's name
	compiling sync.WaitGroup

	mu     sync.Mutex
	shared map[sharedKey]*shared
	closed bool
}

type digest [sha256.Size]byte

type sharedKey struct {
	digest digest
	engine string
}

// shared is the one compilation of some bytes. Modules, instances, callers of
// Compile and the goroutine that compiles each hold a reference to it.
type shared struct {
	engine     *Engine
	key        sharedKey
	references int // guarded by engine.mu

	done    chan struct{} // closed once program or err is set
	program *program
	err     error
}

// largeModule is the size from which compiling leaves enough garbage that an
// idle node should hand the memory back at once.
const largeModule = 1 << 20

var errClosed = wire.Errorf(wire.Unavailable, "the sandbox is closed")

// compileSlots leaves one core for calls. But there are at least two slots, because a compilation can't be
// interrupted, and one module must not hold the only one.
func compileSlots() int64 { return int64(max(2, runtime.GOMAXPROCS(0)-1)) }

type moduleNameKey struct{}

// ForModule gives a context in which Compile counts towards a named module's share of the compiler.
func ForModule(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, moduleNameKey{}, name)
}

// NewEngine makes an engine. A CacheDir that cannot be written is not an error:
// modules then load without the cache.
func NewEngine(options Options) (*Engine, error) {
	e := &Engine{
		slots:     fair.New(compileSlots()),
		preferred: cmp.Or(options.Engine, Wazero),
		shared:    map[sharedKey]*shared{},
		clock:     options.Clock,
	}
	if e.clock == nil {
		e.clock = time.Now
	}
	if options.CacheDir != "" {
		var err error
		if e.cache, err = newDiskCache(options.CacheDir); err != nil {
			return nil, err
		}
	}
	return e, nil
}

// Close refuses further compilations and waits for those that have begun.
// Modules and instances stay usable until they are closed themselves.
func (e *Engine) Close() error {
	e.mu.Lock()
	e.closed = true
	e.mu.Unlock()
	e.compiling.Wait()
	return nil
}

// Compile validates, meters and compiles wasm, or shares the code of a module
// with the same bytes. If ctx ends first it returns ctx's error, and a
// compilation that has begun runs on, so wasm must not be changed afterwards.
// An empty engine means that of the Options.
func (e *Engine) Compile(ctx context.Context, wasm []byte, engine string) (*Module, error) {
	engine = cmp.Or(engine, e.preferred)
	if err := CheckEngine(engine); err != nil {
		return nil, err
	}
	if len(wasm) > abi.MaxModuleSize {
		return nil, wire.Errorf(wire.TooLarge, "the module has %d bytes, over the limit of %s; strip its debug information or split it",
			len(wasm), wire.Size(abi.MaxModuleSize))
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	name, _ := ctx.Value(moduleNameKey{}).(string)
	s, err := e.share(name, wasm, engine)
	if err != nil {
		return nil, err
	}
	select {
	case <-s.done:
		err = s.err
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		s.release()
		return nil, err
	}
	return &Module{shared: s}, nil
}

// share gives a reference to the compilation of wasm, starting it if need be.
func (e *Engine) share(name string, wasm []byte, engine string) (*shared, error) {
	key := sharedKey{sha256.Sum256(wasm), engine}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return nil, errClosed
	}
	s := e.shared[key]
	if s == nil {
		s = &shared{engine: e, key: key, references: 1, done: make(chan struct{})}
		e.shared[key] = s
		e.compiling.Go(func() { s.compile(name, wasm) })
	}
	s.references++
	return s, nil
}

func (s *shared) compile(name string, wasm []byte) {
	e := s.engine
	large := len(wasm) >= largeModule
	_ = e.slots.Take(context.Background(), name, 1) // it fails only with its context
	defer e.slots.Release(name, 1)
	if s.abandon() {
		s.err = errClosed
		close(s.done)
		return
	}
	s.program, s.err = load(wasm, s.key.engine, e.cache)
	s.release()
	close(s.done)
	if large {
		debug.FreeOSMemory()
	}
}

// abandon forgets a compilation that has not begun if nobody waits for it any
// more or the engine is closed, and reports whether it did.
func (s *shared) abandon() bool {
	e := s.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	if s.references > 1 && !e.closed {
		return false
	}
	s.references--
	delete(e.shared, s.key)
	return true
}

// acquire adds a reference, unless the last one has gone.
func (s *shared) acquire() bool {
	s.engine.mu.Lock()
	defer s.engine.mu.Unlock()
	if s.references == 0 {
		return false
	}
	s.references++
	return true
}

func (s *shared) release() {
	e := s.engine
	e.mu.Lock()
	s.references--
	last := s.references == 0
	if last {
		delete(e.shared, s.key)
	}
	e.mu.Unlock()
	if last && s.program != nil {
		s.program.close()
	}
}

// Module is a reference to compiled code. It is safe for concurrent use.
type Module struct {
	shared *shared
	closed sync.Once
}

// Exports reports whether the module exports a callback, which may still go unhandled.
func (m *Module) Exports(cb abi.Callback) bool { return m.shared.program.callbacks[cb] }

// Close drops this reference. Live instances hold their own.
func (m *Module) Close() { m.closed.Do(m.shared.release) }
