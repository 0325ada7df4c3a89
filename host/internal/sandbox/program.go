package sandbox

import (
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// program is a compiled module in a wazero runtime of its own. A runtime never
// forgets a function type and is tied to one cache folder, so sharing one would
// leak with each upload and let one bad cache entry fail every module.
type program struct {
	runtime wazero.Runtime
	cache   wazero.CompilationCache // nil without a disk cache
	code    wazero.CompiledModule

	callbacks [abi.NumCallbacks]bool
	starters  []string // exports to run, in order, in a new instance
	minMemory int64
}

// load validates, meters and compiles a module. cache may be nil.
func load(wasm []byte, cache *diskCache) (*program, error) {
	metered, err := validate(wasm)
	if err != nil {
		return nil, err
	}
	if cache != nil {
		var p *program
		if cache.with(sha256.Sum256(metered.Wasm), func(dir string) (err error) {
			p, err = compile(metered, dir)
			return err
		}) == nil {
			return p, nil
		}
		// The fault may be the disk's. An invalid module soon fails again.
	}
	p, err := compile(metered, "")
	if err != nil {
		return nil, wire.Errorf(wire.BadModule, "the module is not valid WebAssembly 2.0: %s; build it again", excerpt(firstLine(err.Error())))
	}
	return p, nil
}

func compile(metered *meter.Module, cacheDir string) (_ *program, err error) {
	ctx := context.Background()
	p := &program{minMemory: int64(metered.MinPages) * pageSize}
	config := wazero.NewRuntimeConfig().WithCoreFeatures(api.CoreFeaturesV2).WithDebugInfoEnabled(false)
	if cacheDir != "" {
		if p.cache, err = wazero.NewCompilationCacheWithDir(cacheDir); err != nil {
			return nil, err
		}
		config = config.WithCompilationCache(p.cache)
	}
	p.runtime = wazero.NewRuntimeWithConfig(ctx, config)
	defer func() {
		// No upload may take the node down, even one that finds a bug in the compiler.
		if r := recover(); r != nil {
			err = fmt.Errorf("the compiler failed: %v", r)
		}
		if err != nil {
			p.close()
		}
	}()
	if p.code, err = p.runtime.CompileModule(ctx, metered.Wasm); err != nil {
		return nil, err
	}
	if err := link(ctx, p.runtime); err != nil {
		return nil, err
	}

	exports := p.code.ExportedFunctions()
	for cb := range abi.NumCallbacks {
		p.callbacks[cb] = exports[cb.Export()] != nil
	}
	if metered.Start != "" {
		p.starters = append(p.starters, metered.Start)
	}
	if exports[initializeExport] != nil {
		p.starters = append(p.starters, initializeExport)
	}
	return p, nil
}

// close can fail only in closing files, and no guest has any.
func (p *program) close() {
	_ = p.runtime.Close(context.Background())
	if p.cache != nil {
		_ = p.cache.Close(context.Background())
	}
}
