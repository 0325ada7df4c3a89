package sandbox

import (
	"testing"

	"github.com/meshhost/meshhost/abi"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestBadModules(t *testing.T) {
	with := func(fill func(m *wt.Module)) []byte {
		var m wt.Module
		fill(&m)
		return m.Plugin(1)
	}
	importing := func(kind byte, description ...byte) []byte {
		return with(func(m *wt.Module) {
			m.Add(wt.SectionImport, wt.Sized([]byte("env")), wt.Sized([]byte("x")), []byte{kind}, description)
		})
	}
	var noVersion, noMemory wt.Module
	noVersion.Memory(1)
	noMemory.Version(hostVersion)

	e := newEngine(t, t.TempDir())
	for name, c := range map[string]struct {
		wasm []byte
		want []string
	}{
		"empty":      {nil, []string{"empty"}},
		"html":       {[]byte("<html>\n"), []string{"not WebAssembly", "<html>"}},
		"wat":        {[]byte("\n(module)"), []string{".wat", "wat2wasm"}},
		"elf":        {[]byte("\x7fELF\x02"), []string{"ELF", "GOOS=wasip1"}},
		"gzip":       {[]byte("\x1f\x8b\x08"), []string{"gzip", "decompress"}},
		"cut header": {[]byte("\x00asm"), []string{"truncated"}},
		"truncated":  {wt.Truncated(), []string{"truncated"}},
		"component":  {wt.Component(), []string{"component-model", "wasip1"}},
		"version 2":  {[]byte("\x00asm\x02\x00\x00\x00"), []string{"unknown version"}},
		"command":    {wt.Command(), []string{"_start", goBuild}},
		"browser":    {with(func(m *wt.Module) { m.Import("gojs", "runtime.wasmExit", "i", "") }), []string{"GOOS=js", goBuild}},
		"one import": {wt.UnknownImport(), []string{"unknown import env.launch_missiles"}},
		"imports": {with(func(m *wt.Module) {
			m.Import("env", "a", "", "")
			m.Import(abi.ImportModule, "b", "", "")
			m.Import(abi.ImportModule, "log", "I", "")
		}), []string{"env.a", "meshhost_v1.b", "meshhost_v1.log has the type (i64) -> () and must have (i32, i32, i32) -> (i32)"}},
		"imported memory": {importing(wt.KindMemory, 0, 1), []string{"imported memory env.x"}},
		"imported table":  {importing(wt.KindTable, 0x70, 0, 1), []string{"imported table env.x"}},
		"imported global": {importing(wt.KindGlobal, 0x7f, 0), []string{"imported global env.x"}},
		"no version":      {noVersion.Bytes(), []string{"no ABI version", "meshhost_abi_1_1"}},
		"newer minor":     {wt.NewerABI(), []string{"needs ABI 1.2", "has ABI 1.1"}},
		"newer imports":   {with(func(m *wt.Module) { m.Import("meshhost_v2", "log", "", "") }), []string{"needs ABI 2", "has ABI 1.1"}},
		"no memory":       {noMemory.Bytes(), []string{"exports no memory"}},
		"callback type": {with(func(m *wt.Module) { m.Export(abi.Init.Export(), wt.KindFunction, m.Func("", "", "")) }),
			[]string{"meshhost_init has the type () -> ()", "(i32) -> (i32)"}},
		"callback kind": {with(func(m *wt.Module) { m.Export(abi.Call.Export(), wt.KindMemory, 0) }), []string{"meshhost_call is a memory"}},
		"ill typed":     {with(func(m *wt.Module) { m.Func("", "", "", wt.I32Add) }), []string{"not valid", "i32"}},
		"huge table":    {with(func(m *wt.Module) { m.Table(1 << 30) }), []string{"over the limit"}},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := e.Compile(t.Context(), c.wasm, "")
			wantError(t, err, wire.BadModule, c.want...)
		})
	}
	_, err := e.Compile(t.Context(), make([]byte, abi.MaxModuleSize+1), "")
	wantError(t, err, wire.TooLarge, "64MiB")
	if len(e.shared) != 0 || len(cacheEntries(t, e.cache.dir)) != 0 {
		t.Error("a refused module left something behind")
	}
}

func TestModulesThatCannotStart(t *testing.T) {
	e := newEngine(t, "")
	_, err := mustCompile(t, e, wt.Echo()).Instantiate(Limits{Timeout: patient.Timeout, Memory: 1 << 20}, nil)
	wantError(t, err, wire.BadModule, "4MiB", "1MiB")

	var m wt.Module
	m.Data(pageSize-1, "overhang")
	_, err = mustCompile(t, e, m.Plugin(1)).Instantiate(patient, nil)
	wantError(t, err, wire.BadModule, "out of bounds")
}
