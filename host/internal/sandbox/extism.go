package sandbox

import (
	"context"
	"errors"

	extism "github.com/extism/go-sdk"
	"github.com/tetratelabs/wazero/experimental"
	"github.com/tidwall/btree"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
)

const (
	extismModule = "extism:host/env"
	// extismRedirect is where the imports go that this package serves itself.
	extismRedirect = "meshhost_extism"
	// minKernelMemory always has room for a call's input. The library does not notice
	// when it hasn't, and writes the input over the kernel's own records.
	minKernelMemory = 4 * abi.MaxInputSize
)

// redirectExtism points a plugin's imports at this package, but for those that are
// safe to leave to the library.
func redirectExtism(module, name string) string {
	if module == extismModule && extismFunctions[name].run != nil {
		return extismRedirect
	}
	return module
}

// extismCode is a plugin in Extism's library, which brings the kernel: a second
// module, in whose memory the plugin and the host exchange blocks of bytes.
type extismCode struct {
	wazeroSetup
	plugin *extism.CompiledPlugin
}

func compileExtism(metered *meter.Module, cacheDir string) (code, error) {
	setup, err := newWazeroSetup(cacheDir)
	if err != nil {
		return nil, err
	}
	var functions []extism.HostFunction
	for module, table := range map[string]map[string]hostFunction{
		extismRedirect: extismFunctions, wasiModule: hostModules[wasiModule], meter.RefillModule: hostModules[meter.RefillModule],
	} {
		for name, f := range table {
			function := extism.NewHostFunctionWithStack(name, f.callFromExtism, []byte(f.signature.Params), []byte(f.signature.Results))
			function.SetNamespace(module)
			functions = append(functions, function)
		}
	}
	manifest := extism.Manifest{Wasm: []extism.Wasm{extism.WasmData{Data: metered.Wasm}}}
	plugin, err := extism.NewCompiledPlugin(context.Background(), manifest, extism.PluginConfig{RuntimeConfig: setup.config}, functions)
	if err != nil {
		setup.close()
		return nil, err
	}
	return &extismCode{setup, plugin}, nil
}

func (c *extismCode) close() {
	_ = c.plugin.Close(context.Background())
	c.wazeroSetup.close()
}

type extismMachine struct {
	in     *Instance
	ctx    context.Context
	plugin *extism.Plugin
	kernel memory

	// These last for one call of an export.
	current *extism.CurrentPlugin
	// blocks has the length of each block by its offset. The kernel is not metered
	// and trusts its memory, so a guest that could write between blocks could hang it.
	blocks btree.Map[uint64, uint64]
	// response is that of the last HTTP request.
	response abi.HTTPResponse
}

func (c *extismCode) instantiate(in *Instance, limits Limits) (_ machine, err error) {
	m := &extismMachine{in: in, ctx: context.WithValue(context.Background(), instanceKey{}, in)}
	err = errors.Join(in.memory.open(in.shared.program.minMemory, limits.Memory, nil), m.kernel.open(minKernelMemory, max(limits.Memory, minKernelMemory), nil))
	if err == nil {
		memories := []*memory{&m.kernel, in.memory} // in the order that the library makes them
		allocate := func(_, _ uint64) (next experimental.LinearMemory) {
			next, memories = memories[0], memories[1:]
			return next
		}
		if m.plugin, err = c.plugin.Instance(experimental.WithMemoryAllocator(m.ctx, experimental.MemoryAllocatorFunc(allocate)), extism.PluginInstanceConfig{}); err != nil {
			err = notInstantiable(err)
		}
	}
	if err != nil {
		m.kernel.Free()
		return nil, err
	}
	m.plugin.SetLogger(func(extism.LogLevel, string) {})
	return m, nil
}

func (f hostFunction) callFromExtism(ctx context.Context, current *extism.CurrentPlugin, stack []uint64) {
	in := ctx.Value(instanceKey{}).(*Instance)
	if m := in.extism(); m.current == nil {
		m.current = current
		if offset, _ := ctx.Value(extism.InputOffsetKey("inputOffset")).(uint64); offset != 0 {
			m.blocks.Set(offset, uint64(len(in.input)))
		}
	}
	f.serve(in, stack)
}

func (in *Instance) extism() *extismMachine { return in.machine.(*extismMachine) }

func (m *extismMachine) entry(export string) entry {
	return entry{call: func() error {
		in := m.in
		m.current, m.response = nil, abi.HTTPResponse{}
		m.blocks.Clear()
		code, output, err := m.plugin.CallWithContext(m.ctx, export, in.input)
		in.stack[0] = uint64(code)
		in.memory.refused, m.kernel.refused = in.memory.refused || m.kernel.refused, false
		if errors.Is(in.failure, errExited) {
			output, _ = m.plugin.GetOutput() // it only reads two numbers and their range
		}
		if err != nil {
			if said := m.plugin.GetError(); said == err.Error() || errors.Is(in.failure, errExited) {
				in.errorText, err = said, nil
			}
		}
		if in.output = output; len(output) > abi.MaxOutputSize {
			in.failure = errOutputFlood
		}
		return wazeroTrap(err)
	}}
}

func (m *extismMachine) close() {
	_ = m.plugin.Close(m.ctx)
	m.kernel.Free()
}
