package sandbox

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
	"github.com/meshhost/meshhost/internal/timezone"
)

// kind is the contract that a module is written to.
type kind int

const (
	kindPlugin  kind = iota // meshhost's ABI
	kindExtism              // Extism's
	kindCommand             // WASI's: standard input to standard output
)

// code is a module as an engine has compiled it.
type code interface {
	// instantiate leaves the guest's memory in in.memory, and runs none of its code.
	instantiate(in *Instance, limits Limits) (machine, error)
	close()
}

// machine is an instance as its engine sees it.
type machine interface {
	entry(export string) entry
	close()
}

// entry is an exported function. call passes and returns a value in Instance.stack.
// A fault of the guest is an engineTrap.
type entry struct {
	call   func() error
	native nativeStack
}

// compiler turns a metered module into code. cacheDir may be empty.
type compiler func(metered *meter.Module, cacheDir string) (code, error)

// program is a compiled module, and what is known of it.
type program struct {
	code
	kind      kind
	version   abi.Version // zero for the other two kinds
	callbacks [abi.NumCallbacks]bool
	methods   []string // of the other two kinds, sorted
	starters  []string // exports to run, in order, in a new instance
	// prelude is the export that readies a language's runtime for any method but _start.
	prelude   string
	minMemory int64
	// lacksTimeZones says that it is a Go module in which time.LoadLocation fails.
	lacksTimeZones bool
	// newNeed is what Module.NewNeed gives.
	newNeed string
}

// load validates, meters and compiles a module. cache may be nil.
func load(wasm []byte, engine string, cache *diskCache) (*program, error) {
	metered, kind, err := validate(wasm)
	if err != nil {
		return nil, err
	}
	p, compile := describeProgram(metered, kind), compilers[engine]
	p.lacksTimeZones = timezone.IsMissing(wasm)
	if kind == kindExtism {
		engine, compile = Wazero, compileExtism
	}
	if cache != nil {
		key := sha256.Sum256(metered.Wasm)
		if cache.with(sha256.Sum256(append(key[:], engine...)), func(dir string) (err error) {
			p.code, err = compileSafely(compile, metered, dir)
			return err
		}) == nil {
			return p, nil
		}
		// The fault may be the disk's. An invalid module soon fails again.
	}
	if p.code, err = compileSafely(compile, metered, ""); err != nil {
		return nil, badModule("the module is not valid WebAssembly 2.0: %s; build it again", excerpt(strings.Join(strings.Fields(err.Error()), " ")))
	}
	return p, nil
}

// compileSafely keeps an upload that finds a bug in a compiler from taking the node down.
func compileSafely(compile compiler, metered *meter.Module, cacheDir string) (_ code, err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("the compiler failed: %v", r)
		}
	}()
	return compile(metered, cacheDir)
}

// declaredVersion gives the newest of the versions that a valid plugin declares.
func declaredVersion(m *meter.Module) abi.Version {
	newest := abi.Version{Major: abi.Major}
	for _, e := range m.Exports {
		if v, ok := abi.ParseVersion(e.Name); ok && v.Minor > newest.Minor {
			newest = v
		}
	}
	return newest
}

// NewNeed says what the module needs that a node of peer protocol 1 lacks, or gives "" if such a node
// can load it. The text continues the words "the module".
func (m *Module) NewNeed() string { return m.shared.program.newNeed }

func findNewNeed(m *meter.Module, kind kind) string {
	switch {
	case kind == kindPlugin && declaredVersion(m).Minor > 0:
		return "needs ABI " + declaredVersion(m).String()
	case kind == kindExtism && !importsFrom(m, extismModule):
		return "is an Extism plugin that imports nothing from Extism"
	case m.PastCoarseLimit:
		return "is too complex for older nodes"
	}
	return ""
}

func describeProgram(m *meter.Module, kind kind) *program {
	p := &program{kind: kind, minMemory: int64(m.MinPages) * pageSize, newNeed: findNewNeed(m, kind)}
	if m.Start != "" {
		p.starters = append(p.starters, m.Start)
	}
	nullary := func(name string) bool {
		e, found := findExport(m, name)
		return found && e.Kind == meter.KindFunction && e.Signature == meter.Signature{}
	}
	if kind == kindPlugin {
		p.version = declaredVersion(m)
		for cb := range abi.NumCallbacks {
			_, p.callbacks[cb] = findExport(m, cb.Export())
		}
		if nullary(initializeExport) {
			p.starters = append(p.starters, initializeExport)
		}
		return p
	}
	p.callbacks[abi.Call] = true
	for _, e := range m.Exports {
		if isMethod(e) {
			p.methods = append(p.methods, e.Name)
		}
	}
	slices.Sort(p.methods)
	// The Extism library starts Haskell's runtime by itself.
	if _, haskell := findExport(m, "hs_init"); !haskell || kind != kindExtism {
		for _, name := range []string{"__wasm_call_ctors", initializeExport} {
			if nullary(name) {
				p.prelude = name
			}
		}
	}
	return p
}
