package sandbox

import (
	"errors"
	"strings"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
)

// explainRefusal turns an error of the rewriter into one that tells the module's author what to do.
func explainRefusal(err error, size int) error {
	if feature, ok := errors.AsType[meter.Feature](err); ok {
		return badModule("the module uses %s, which meshhost does not support; %s", string(feature), remedyFor(feature))
	}
	switch {
	case errors.Is(err, meter.ErrTruncated):
		return badModule("the module is truncated: it ends after %d bytes; upload the whole file", size)
	case errors.Is(err, meter.ErrTooComplex):
		return badModule("the module cannot be loaded: %v; "+
			"build it with optimization, or split its largest functions", err)
	}
	return badModule("the module cannot be loaded: %v; "+
		"build it again as plain WebAssembly 2.0, within the limits of docs/sandbox.md", err)
}

func remedyFor(feature meter.Feature) string {
	// LLVM's name for a feature is the same in clang's flags and in rustc's.
	turnOff := func(name string) string {
		return "build it with -mno-" + name + " in C and C++, or -C target-feature=-" + name + " in Rust"
	}
	switch feature {
	case meter.Exceptions:
		return "build it with -fno-exceptions and without -fwasm-exceptions or setjmp in C and C++, " +
			"or -C panic=abort in Rust"
	case meter.TailCalls:
		return turnOff("tail-call")
	case meter.Threads:
		return "build it for wasm32-wasip1, not wasm32-wasip1-threads, and without -pthread or the atomics feature"
	case meter.GarbageCollection, meter.TypedReferences:
		return "use a compiler that keeps its objects in linear memory, as those of Go, Rust and C do, " +
			"and don't give wasm-opt --all-features"
	case meter.Memory64:
		return "build it for a wasm32 target, not wasm64"
	case meter.MultipleMemories:
		return "link it with one memory, or merge its memories with wasm-opt --multi-memory-lowering"
	case meter.RelaxedSIMD:
		return turnOff("relaxed-simd") + "; plain SIMD works"
	case meter.ExtendedConstants:
		return turnOff("extended-const")
	case meter.WideArithmetic:
		return turnOff("wide-arithmetic")
	}
	return "turn that feature off in its compiler, and build it as plain WebAssembly 2.0"
}

// checkToolchain recognizes by its imports a module that was built for another kind of host.
func checkToolchain(m *meter.Module) error {
	for _, e := range m.Imports {
		cause, remedy := foreignImport(e)
		if cause != "" {
			return badModule("the module %s: it imports %.64s.%.64s; %s", cause, e.Module, e.Name, remedy)
		}
	}
	return nil
}

// foreignImport says what an import shows about how its module was built, or "" if nothing.
func foreignImport(e meter.Extern) (cause, remedy string) {
	switch {
	case strings.HasPrefix(e.Module, "__wbindgen"), hasAnyPrefix(e.Name, "__wbindgen_", "__wbg_"):
		return "uses wasm-bindgen, which needs JavaScript",
			"build it for wasm32-wasip1, where crates such as getrandom and chrono use WASI instead (docs/sdk-rust.md)"
	case e.Module == "gojs":
		return "was built with GOOS=js, for a browser", "build it with: " + goBuild
	case e.Module == "env" && hasAnyPrefix(e.Name, "emscripten_", "_emscripten_", "__syscall_", "invoke_"):
		return "was built by Emscripten, and needs its JavaScript",
			"build it with clang --target=wasm32-wasi (docs/abi.md)"
	case e.Module == "wasi_unstable":
		return "was built for WASI preview 0", "build it with a newer toolchain, for WASI preview 1"
	case strings.HasPrefix(e.Module, "wasi:"):
		return "was built to be part of a component", "build it for wasip1 (in Rust, wasm32-wasip1), not wasip2"
	}
	return "", ""
}

func hasAnyPrefix(text string, prefixes ...string) bool {
	for _, prefix := range prefixes {
		if strings.HasPrefix(text, prefix) {
			return true
		}
	}
	return false
}
