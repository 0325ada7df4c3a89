package sandbox

import (
	"testing"

	"github.com/meshhost/meshhost/abi"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestRefusalsGiveTheRemedy(t *testing.T) {
	code := func(body []byte) []byte { return plugin(func(*wt.Module) [][]byte { return [][]byte{body} }) }
	importing := func(module, name string) []byte {
		var m wt.Module
		m.Import(module, name, "", "")
		return m.Plugin(1)
	}
	withTags := append([]byte(wt.Header), wt.Section(13, []byte{0})...)
	withBindgen := importing("__wbindgen_placeholder__", "__wbindgen_describe")
	var extism wt.Extism
	extism.Kernel("input_length", "", "I")
	extism.Import("wbg", "__wbg_now_807e54c39636c349", "", "F")

	e := newEngine(t, "")
	for name, c := range map[string]struct {
		wasm []byte
		want []string
	}{
		"exceptions":   {withTags, []string{"uses exceptions", "-fno-exceptions"}},
		"tail calls":   {code(wt.Op(0x12, 0)), []string{"uses tail calls", "-mno-tail-call", "feature=-tail-call"}},
		"threads":      {code(wt.Op(0xfe, 3, 0)), []string{"uses threads", "-pthread"}},
		"gc":           {code(wt.Op(0xfb, 0)), []string{"WasmGC", "linear memory"}},
		"a rare one":   {code(wt.Op(0xe0, 0)), []string{"uses stack switching", "turn that feature off"}},
		"wasm-bindgen": {withBindgen, []string{"wasm-bindgen", "wasm32-wasip1"}},
		"wasm-pack":    {importing("./app_bg.js", "__wbg_log_1"), []string{"wasm-bindgen", "wasm32-wasip1"}},
		"in Extism":    {extism.Method(), []string{"wasm-bindgen", "wasm32-wasip1"}},
		"Emscripten":   {importing("env", "emscripten_resize_heap"), []string{"Emscripten", "--target=wasm32-wasi"}},
		"preview 0":    {importing("wasi_unstable", "fd_write"), []string{"preview 0", "preview 1"}},
		"preview 2":    {importing("wasi:cli/exit@0.2.0", "exit"), []string{"component", "wasip1"}},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := e.Compile(t.Context(), c.wasm, "")
			wantError(t, err, wire.BadModule, c.want...)
		})
	}
}

func TestExtismPluginThatImportsNothingFromExtism(t *testing.T) {
	// fakeEnv names every call's method "method".
	library := func(code int32, fill func(m *wt.Module)) []byte {
		var m wt.Module
		fill(&m)
		m.Export("method", wt.KindFunction, m.Func("", "i", "", wt.I32(code)))
		return m.Bytes()
	}
	for name, fill := range map[string]func(m *wt.Module){
		"no imports": func(m *wt.Module) { m.Memory(1) },
		"no memory":  func(*wt.Module) {},
		"only WASI": func(m *wt.Module) {
			m.WASI("sched_yield", "")
			m.Memory(1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			module := mustCompile(t, newEngine(t, ""), library(0, fill))
			if module.NewNeed() == "" {
				t.Error("nodes of protocol 1 are said to load it")
			}
			if got := ask(t, mustInstantiate(t, module, patient, nil), "input"); got != "" {
				t.Errorf("it replied %q", got)
			}
			result, err := launch(t, library(3, fill), patient, nil).Invoke(abi.Call, nil, &fakeEnv{})
			if err != nil || result.Status != abi.StatusError || string(result.Output) != "the plugin returned code 3" {
				t.Errorf("failing gave status %d, %q, %v", result.Status, result.Output, err)
			}
		})
	}

	// A plugin that lacks its version, and a library with nothing to call, are still told so.
	var noMethod wt.Module
	noMethod.Export(initializeExport, wt.KindFunction, noMethod.Func("", "", ""))
	noMethod.Export("add", wt.KindFunction, noMethod.Func("ii", "i", "", wt.I32(0)))
	for _, wasm := range [][]byte{
		noMethod.Bytes(),
		library(0, func(m *wt.Module) { m.Host("log") }),
		library(0, func(m *wt.Module) { m.Callback(abi.Call, wt.OK) }),
	} {
		_, err := newEngine(t, "").Compile(t.Context(), wasm, "")
		wantError(t, err, wire.BadModule, "no ABI version")
	}
}
