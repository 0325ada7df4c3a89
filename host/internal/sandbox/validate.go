package sandbox

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	initializeExport = "_initialize"
	commandExport    = "_start"
	goBuild          = "GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared -o plugin.wasm"
)

var hostVersion = abi.Version{Major: abi.Major, Minor: abi.Minor}

func badModule(format string, args ...any) error { return wire.Errorf(wire.BadModule, format, args...) }

// validate meters a module and checks it against its contract.
func validate(wasm []byte) (*meter.Module, kind, error) {
	if err := checkFormat(wasm); err != nil {
		return nil, 0, err
	}
	m, err := meter.Rewrite(wasm, redirectExtism)
	if err != nil {
		return nil, 0, explainRefusal(err, len(wasm))
	}
	if err := checkToolchain(m); err != nil {
		return nil, 0, err
	}
	// In this order, a cause is reported before its consequences.
	switch kindOf(m) {
	case kindExtism:
		return m, kindExtism, checkImports(m, "an Extism plugin may import only the functions of "+extismModule+" and "+wasiModule,
			map[string]map[string]hostFunction{extismModule: extismFunctions, wasiModule: hostModules[wasiModule]})
	case kindCommand:
		return m, kindCommand, cmp.Or(checkImports(m, "a command may import only the functions of "+wasiModule, hostModules),
			checkMemory(m), checkFunction(m, commandExport, meter.Signature{}))
	default:
		return m, kindPlugin, cmp.Or(checkBuildMode(m), checkNewerABI(m),
			checkImports(m, "a plugin may import only the functions of "+abi.ImportModule+" (docs/abi.md) and "+wasiModule, hostModules), checkExports(m))
	}
}

// kindOf takes a module that shows any sign of the ABI for a plugin, so that one
// which was built wrongly is told so.
func kindOf(m *meter.Module) kind {
	isABIExport := func(e meter.Extern) bool { return strings.HasPrefix(e.Name, "meshhost_") }
	isBeyondWASI := func(e meter.Extern) bool { return e.Module != wasiModule }
	_, starts := findExport(m, commandExport)
	switch {
	case importsFrom(m, extismModule):
		return kindExtism
	case importsFrom(m, "meshhost_v"), slices.ContainsFunc(m.Exports, isABIExport):
		return kindPlugin
	case starts:
		return kindCommand
	case slices.ContainsFunc(m.Exports, isMethod) && !slices.ContainsFunc(m.Imports, isBeyondWASI):
		// An Extism plugin imports only the host functions that it uses, which may be none.
		return kindExtism
	}
	return kindPlugin
}

// importsFrom reports whether the module imports from one whose name starts with prefix.
func importsFrom(m *meter.Module, prefix string) bool {
	return slices.ContainsFunc(m.Imports, func(e meter.Extern) bool { return strings.HasPrefix(e.Module, prefix) })
}

// isMethod reports whether an export of a command or an Extism plugin can be called.
func isMethod(e meter.Extern) bool {
	if e.Kind != meter.KindFunction || e.Name == initializeExport || hasAnyPrefix(e.Name, "__", "asyncify_") {
		return false
	}
	return e.Signature == meter.Signature{} || e.Signature == signature("", "i")
}

func checkFormat(wasm []byte) error {
	has := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(p string) bool { return bytes.HasPrefix(wasm, []byte(p)) })
	}
	text := bytes.TrimSpace(wasm[:min(len(wasm), 1024)])
	switch {
	case len(wasm) == 0:
		return badModule("the module is empty; upload the bytes of a .wasm file")
	case has(meter.Header), len(wasm) < len(meter.Header) && strings.HasPrefix(meter.Header, string(wasm)):
		return nil
	case has("\x00asm") && len(wasm) >= len(meter.Header) && wasm[6] == 1:
		return badModule("this is a component (a component-model binary), and meshhost runs core modules; " +
			"build for wasip1 (in Rust, wasm32-wasip1), not wasip2")
	case has("\x00asm"):
		return badModule("the module has an unknown version of the WebAssembly binary format; build it as a core module of version 1")
	case has("\x7fELF"):
		return badModule("this is a native ELF program, not WebAssembly; in Go, build with: %s", goBuild)
	case has("MZ", "\xcf\xfa\xed\xfe", "\xca\xfe\xba\xbe"):
		return badModule("this is a native program, not WebAssembly; in Go, build with: %s", goBuild)
	case has("!<arch>"):
		return badModule("this is a library archive, not WebAssembly; in Go, build a main package with: %s", goBuild)
	case has("\x1f\x8b"):
		return badModule("this is a gzip file, not WebAssembly; decompress it and upload the .wasm file")
	case bytes.HasPrefix(text, []byte("(")), bytes.HasPrefix(text, []byte(";;")):
		return badModule("this looks like .wat text, not WebAssembly in binary; convert it with wat2wasm")
	default:
		return badModule("this is not WebAssembly: it starts with %q; upload the bytes of a .wasm file", wasm[:min(len(wasm), 16)])
	}
}

func findExport(m *meter.Module, name string) (meter.Extern, bool) {
	i := slices.IndexFunc(m.Exports, func(e meter.Extern) bool { return e.Name == name })
	if i < 0 {
		return meter.Extern{}, false
	}
	return m.Exports[i], true
}

func checkBuildMode(m *meter.Module) error {
	_, command := findExport(m, commandExport)
	if _, library := findExport(m, initializeExport); command && !library {
		return badModule("the module is a command, not a library: it exports %s and no %s; in Go, build it with: %s",
			commandExport, initializeExport, goBuild)
	}
	return nil
}

func checkNewerABI(m *meter.Module) error {
	const fix = "upgrade meshhost, or build the plugin with an SDK for ABI"
	for _, e := range m.Exports {
		if v, ok := abi.ParseVersion(e.Name); ok && !v.Supported() {
			return badModule("the module needs ABI %s and this node has ABI %s; %s %[2]s", v, hostVersion, fix)
		}
	}
	for _, e := range m.Imports {
		digits, ok := strings.CutPrefix(e.Module, "meshhost_v")
		if major, err := strconv.ParseUint(digits, 10, 16); ok && err == nil && major > abi.Major {
			return badModule("the module imports from %s, so it needs ABI %d, and this node has ABI %s; %s %[3]s",
				excerpt(e.Module), major, hostVersion, fix)
		}
	}
	return nil
}

func checkImports(m *meter.Module, rule string, supplied map[string]map[string]hostFunction) error {
	var faults []string
	for _, e := range m.Imports {
		name := fmt.Sprintf("%.64s.%.64s", e.Module, e.Name)
		switch want, known := supplied[e.Module][e.Name]; {
		case e.Kind != meter.KindFunction:
			faults = append(faults, fmt.Sprintf("imported %s %s, which the module must define itself", e.Kind, name))
		case !known:
			faults = append(faults, "unknown import "+name)
		case e.Signature != want.signature:
			faults = append(faults, fmt.Sprintf("import %s has the type %s and must have %s", name, describe(e.Signature), describe(want.signature)))
		}
	}
	if faults == nil {
		return nil
	}
	return badModule("the module has imports that this node cannot supply: %s; %s", strings.Join(faults, "; "), rule)
}

func checkMemory(m *meter.Module) error {
	if e, ok := findExport(m, abi.MemoryExport); !ok || e.Kind != meter.KindMemory {
		return badModule("the module exports no memory; export its linear memory as %q", abi.MemoryExport)
	}
	return nil
}

func checkExports(m *meter.Module) error {
	if !slices.ContainsFunc(m.Exports, func(e meter.Extern) bool {
		_, ok := abi.ParseVersion(e.Name)
		return ok && e.Kind == meter.KindFunction
	}) {
		return badModule("the module declares no ABI version; build it with a meshhost SDK, or export a function named %s", hostVersion.Export())
	}
	if err := checkMemory(m); err != nil {
		return err
	}
	for cb := range abi.NumCallbacks {
		if err := checkFunction(m, cb.Export(), signature("i", "i")); err != nil {
			return err
		}
	}
	return checkFunction(m, initializeExport, meter.Signature{})
}

// checkFunction checks the type of an optional export.
func checkFunction(m *meter.Module, name string, want meter.Signature) error {
	switch e, ok := findExport(m, name); {
	case !ok:
		return nil
	case e.Kind != meter.KindFunction:
		return badModule("the export %s is a %s; make it a function of the type %s", name, e.Kind, describe(want))
	case e.Signature != want:
		return badModule("the export %s has the type %s; change it to %s", name, describe(e.Signature), describe(want))
	}
	return nil
}

// describe prints a signature as "(i32, i32) -> (i32)".
func describe(s meter.Signature) string {
	const longest = 12
	names := map[byte]string{typeI32: "i32", typeI64: "i64", 0x7d: "f32", typeF64: "f64", 0x7b: "v128", 0x70: "funcref", 0x6f: "externref"}
	list := func(types string) string {
		var words []string
		for i := range min(len(types), longest) {
			words = append(words, names[types[i]])
		}
		if len(types) > longest {
			words = append(words, "...")
		}
		return "(" + strings.Join(words, ", ") + ")"
	}
	return list(s.Params) + " -> " + list(s.Results)
}
