//go:build wasmtime

package sandbox

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"sync"

	"github.com/bytecodealliance/wasmtime-go/v44"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func init() { compilers[Wasmtime] = compileWasmtime }

// maxParameters is that of the host function with the most.
const maxParameters = 9

// wasmtimeStack comes out of the calling thread's own stack, of which the usual 8 MiB
// can be as little as 2 MiB.
const wasmtimeStack = 1 << 20

// wasmtimeHost is the process's one engine and linker. wasmtime-go never forgets a
// linker's functions, so one per module would leak.
var wasmtimeHost = sync.OnceValues(func() (*wasmtime.Linker, error) {
	config := wasmtime.NewConfig()
	config.SetMaxWasmStack(wasmtimeStack)
	config.SetMemoryInitCOWSet(false) // it would cost a file descriptor per module
	linker := wasmtime.NewLinker(wasmtime.NewEngineWithConfig(config))
	kinds := map[byte]wasmtime.ValKind{typeI32: wasmtime.KindI32, typeI64: wasmtime.KindI64, typeF64: wasmtime.KindF64}
	types := func(codes string) (list []*wasmtime.ValType) {
		for _, code := range []byte(codes) {
			list = append(list, wasmtime.NewValType(kinds[code]))
		}
		return list
	}
	for module, functions := range hostModules {
		for name, f := range functions {
			if err := linker.FuncNew(module, name, wasmtime.NewFuncType(types(f.signature.Params), types(f.signature.Results)), f.callFromWasmtime); err != nil {
				return nil, err
			}
		}
	}
	return linker, nil
})

type wasmtimeCode struct {
	linker *wasmtime.Linker
	module *wasmtime.Module
}

// compileWasmtime takes the metered module too, so time is enforced in one way on both engines.
func compileWasmtime(metered *meter.Module, cacheDir string) (code, error) {
	linker, err := wasmtimeHost()
	if err != nil {
		return nil, err
	}
	c, file := &wasmtimeCode{linker: linker}, filepath.Join(cacheDir, "module.cwasm")
	if cacheDir != "" {
		// The cache has checked the file, and wasmtime refuses one of another version or processor.
		if stored, err := os.ReadFile(file); err == nil {
			if c.module, err = wasmtime.NewModuleDeserialize(linker.Engine, stored); err == nil {
				return c, nil
			}
		}
	}
	if c.module, err = wasmtime.NewModule(linker.Engine, metered.Wasm); err != nil || cacheDir == "" {
		return c, err
	}
	// Without the file the module is merely compiled again next time.
	if compiled, err := c.module.Serialize(); err == nil && os.MkdirAll(cacheDir, 0o700) == nil && os.WriteFile(file, compiled, 0o600) != nil {
		_ = os.Remove(file)
	}
	return c, nil
}

func (c *wasmtimeCode) close() { c.module.Close() }

type wasmtimeMachine struct {
	in       *Instance
	store    *wasmtime.Store
	instance *wasmtime.Instance
	memory   *wasmtime.Memory
	grown    *wasmtime.Global
	// The arguments and the result of the host function that is running.
	arguments [maxParameters]uint64
	result    [1]wasmtime.Val
}

func (c *wasmtimeCode) instantiate(in *Instance, limits Limits) (_ machine, err error) {
	m := &wasmtimeMachine{in: in}
	m.store = wasmtime.NewStoreWithData(c.linker.Engine, m)
	in.memory.limit = min(limits.Memory, maxMemory)
	m.store.Limiter(in.memory.limit, -1, -1, -1, -1) // the meter has capped the tables
	if m.instance, err = c.linker.Instantiate(m.store, c.module); err != nil {
		m.store.Close()
		if _, trapped := errors.AsType[*wasmtime.Trap](err); trapped {
			return nil, notInstantiable(err)
		}
		return nil, wire.Errorf(wire.Overloaded, "the node cannot make an instance of the plugin: %s", excerpt(firstLine(err.Error())))
	}
	m.memory, m.grown = m.instance.GetExport(m.store, abi.MemoryExport).Memory(), m.instance.GetExport(m.store, meter.GrownExport).Global()
	in.memory.refresh = m.refreshMemory
	m.refreshMemory()
	return m, nil
}

// refreshMemory is needed only for the size: a 32-bit memory has all its address
// space reserved, so it never moves.
func (m *wasmtimeMachine) refreshMemory() { m.in.memory.data = m.memory.UnsafeData(m.store) }

func (f hostFunction) callFromWasmtime(caller *wasmtime.Caller, values []wasmtime.Val) (results []wasmtime.Val, stop *wasmtime.Trap) {
	m := caller.Data().(*wasmtimeMachine)
	defer func() {
		if cause := recover(); cause != nil {
			m.in.doom(wire.Errorf(wire.Internal, "a host function failed: %v", cause)) // an abort has doomed it already
			results, stop = nil, wasmtime.NewTrap("aborted")
		}
	}()
	for i, value := range values {
		switch f.signature.Params[i] {
		case typeI32:
			m.arguments[i] = uint64(uint32(value.I32()))
		case typeI64:
			m.arguments[i] = uint64(value.I64())
		default:
			m.arguments[i] = math.Float64bits(value.F64())
		}
	}
	f.serve(m.in, m.arguments[:])
	if m.result[0] = wasmtime.ValI32(int32(m.arguments[0])); f.signature.Results == string(rune(typeI64)) {
		m.result[0] = wasmtime.ValI64(int64(m.arguments[0]))
	}
	return m.result[:len(f.signature.Results)], nil
}

func (m *wasmtimeMachine) entry(export string) entry {
	function := m.instance.GetFunc(m.store, export)
	arguments := make([]any, len(function.Type(m.store).Params()))
	return entry{call: func() error {
		if len(arguments) > 0 {
			arguments[0] = int32(m.in.stack[0])
		}
		result, err := function.Call(m.store, arguments...)
		if status, has := result.(int32); has {
			m.in.stack[0] = uint64(uint32(status))
		}
		if m.refreshMemory(); err == nil {
			return nil
		}
		m.in.memory.refused = m.grown.Get(m.store).I32() == -1
		return wasmtimeTrap(err)
	}}
}

func (m *wasmtimeMachine) close() { m.store.Close() }

// wasmtimeReasons words wasmtime's traps as wazero does.
var wasmtimeReasons = map[wasmtime.TrapCode]string{
	wasmtime.StackOverflow:          reasonStack,
	wasmtime.MemoryOutOfBounds:      reasonMemory,
	wasmtime.UnreachableCodeReached: reasonUnreachable,
	wasmtime.TableOutOfBounds:       "invalid table access",
	wasmtime.IndirectCallToNull:     "invalid table access",
	wasmtime.BadSignature:           "indirect call type mismatch",
	wasmtime.IntegerOverflow:        "integer overflow",
	wasmtime.IntegerDivisionByZero:  "integer divide by zero",
	wasmtime.BadConversionToInteger: "invalid conversion to integer",
}

func wasmtimeTrap(err error) error {
	trapped, ok := errors.AsType[*wasmtime.Trap](err)
	if !ok {
		if failure, ok := errors.AsType[*wasmtime.Error](err); ok {
			defer failure.Close()
		}
		return errors.New(firstLine(err.Error()))
	}
	defer trapped.Close()
	t := engineTrap{reason: firstLine(trapped.Message())}
	if code := trapped.Code(); code != nil && wasmtimeReasons[*code] != "" {
		t.reason = wasmtimeReasons[*code]
	}
	if t.reason != reasonStack {
		if frames := trapped.Frames(); len(frames) > 0 && frames[0].FuncName() != nil {
			t.function = *frames[0].FuncName()
		}
	}
	return t
}
