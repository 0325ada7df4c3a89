package sandbox

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/experimental"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
)

// wazeroCode has a runtime of its own. A runtime never forgets a function type and
// is tied to one cache folder, so sharing one would leak with each upload and let
// one bad cache entry fail every module.
type wazeroCode struct {
	wazeroSetup
	runtime wazero.Runtime
	module  wazero.CompiledModule
	image   *image // nil if module has the data
}

type wazeroSetup struct {
	config wazero.RuntimeConfig
	cache  wazero.CompilationCache // nil without a disk cache
}

func newWazeroSetup(cacheDir string) (s wazeroSetup, err error) {
	s.config = wazero.NewRuntimeConfig().WithCoreFeatures(api.CoreFeaturesV2).WithDebugInfoEnabled(false)
	if cacheDir != "" {
		if s.cache, err = wazero.NewCompilationCacheWithDir(cacheDir); err == nil {
			s.config = s.config.WithCompilationCache(s.cache)
		}
	}
	return s, err
}

// Closing anything of wazero's can fail only in closing files, and it has none of a guest's.
func (s wazeroSetup) close() {
	if s.cache != nil {
		_ = s.cache.Close(context.Background())
	}
}

func compileWazero(metered *meter.Module, cacheDir string) (code, error) {
	setup, err := newWazeroSetup(cacheDir)
	if err != nil {
		return nil, err
	}
	ctx := context.Background()
	c := &wazeroCode{wazeroSetup: setup, runtime: wazero.NewRuntimeWithConfig(ctx, setup.config), image: newImage(metered.Data)}
	wasm := metered.Wasm
	if c.image != nil {
		wasm = metered.WithoutData()
	}
	c.module, err = c.runtime.CompileModule(ctx, wasm)
	for module, functions := range hostModules {
		builder := c.runtime.NewHostModuleBuilder(module)
		for name, f := range functions {
			builder.NewFunctionBuilder().WithGoFunction(f, []byte(f.signature.Params), []byte(f.signature.Results)).Export(name)
		}
		if err == nil {
			_, err = builder.Instantiate(ctx)
		}
	}
	if err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *wazeroCode) close() {
	_ = c.runtime.Close(context.Background())
	c.wazeroSetup.close()
	if c.image != nil {
		c.image.close()
	}
}

// instanceKey finds the calling Instance in a host function's context.
type instanceKey struct{}

// Call implements api.GoFunction.
func (f hostFunction) Call(ctx context.Context, stack []uint64) {
	f.serve(ctx.Value(instanceKey{}).(*Instance), stack)
}

type wazeroMachine struct {
	in     *Instance
	ctx    context.Context
	module api.Module
}

func (c *wazeroCode) instantiate(in *Instance, limits Limits) (_ machine, err error) {
	if err := in.memory.open(in.shared.program.minMemory, limits.Memory, c.image); err != nil {
		return nil, err
	}
	m := &wazeroMachine{in: in, ctx: context.WithValue(context.Background(), instanceKey{}, in)}
	// With no name, the instance cannot be imported. Our own WASI has no use for the source
	// of randomness, of which wazero would otherwise seed one for each instance.
	config := wazero.NewModuleConfig().WithName("").WithStartFunctions().WithRandSource(rand.Reader)
	if m.module, err = c.runtime.InstantiateModule(experimental.WithMemoryAllocator(m.ctx, in.memory), c.module, config); err != nil {
		return nil, notInstantiable(err)
	}
	return m, nil
}

// entry allocates the function's native stack.
func (m *wazeroMachine) entry(export string) entry {
	function := m.module.ExportedFunction(export)
	return entry{func() error { return wazeroTrap(function.CallWithStack(m.ctx, m.in.stack[:])) }, nativeStackOf(function)}
}

func (m *wazeroMachine) close() { _ = m.module.Close(m.ctx) }

// wazeroTrap tells wazero's traps by their text, since they have no exported types.
func wazeroTrap(err error) error {
	if err == nil {
		return nil
	}
	head, trace, _ := strings.Cut(err.Error(), "\nwasm stack trace:\n\t")
	_, reason, isTrap := strings.Cut(head, "wasm error: ")
	if head == reasonStack {
		reason = head
	} else if !isTrap {
		return errors.New(firstLine(head))
	}
	// A frame reads "module.function(types)", and a function without a name is "$index".
	_, frame, _ := strings.Cut(firstLine(trace), ".")
	function, _, _ := strings.Cut(frame, "(")
	if strings.HasPrefix(function, "$") {
		function = ""
	}
	return engineTrap{reason, function}
}
