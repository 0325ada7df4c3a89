package host_test

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	extism "github.com/extism/go-sdk"
	"github.com/tetratelabs/wazero"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

func libraryPlugin(t *testing.T, name string) []byte {
	wasm, err := os.ReadFile(testkit.ExtismFile(t, "wasm/"+name+".wasm"))
	testkit.Check(t, err)
	return wasm
}

func TestExtismsOwnPluginsGiveWhatItsLibraryGives(t *testing.T) {
	skipIfShort(t)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Date"], w.Header()["X-Twice"] = nil, []string{"a", "b"}
	}))
	defer server.Close()
	data := testkit.ExtismFile(t, "testdata")
	n := start(t, host.Config{FolderRoots: []string{data}})
	config := client.PluginConfig{"thing": "a value", "greeting": "Howdy", "duration": "0", "path": "/mnt/test.txt", "code": "7"}
	type call = [2]string
	calls := map[string][]call{
		"count_vowels": {{"count_vowels", "aaa"}, {"count_vowels", strings.Repeat("hello ", 5000)}, {"count_vowels", "\xff"}, {"nothing", ""}},
		"var":          {{"run_test", ""}, {"run_test", ""}},
		"exit":         {{"_start", ""}}, "std_command": {{"_start", "ben"}}, "count_vowels_std": {{"_start", "hello"}},
		"hello_haskell": {{"testing", "John"}, {"testing", "Ann"}},
		"http_headers":  {{"http_get", fmt.Sprintf(`{"url":%q}`, server.URL)}},
		"input_offset":  {{"input_offset_length", "eleven char"}},
		"read_write":    {{"try_read", ""}, {"try_write", "x"}},
		"replace":       {{"run_test", "banana"}}, "println": {{"run_test", "printed"}},
		"lib": {{"_start", ""}},
	}
	lacking := map[string]string{
		"host": "extism:host/user.mult", "host_memory": "host.to_upper", "host_multiple": "hostGreenMessage; unknown import extism:host/user.hostPurpleMessage",
		"main": "lib.capitalize", "nested.c.instr": "dylibso_observe.instrument_enter",
	}
	files, _ := filepath.Glob(testkit.ExtismFile(t, "wasm/*.wasm"))
	if len(files) < 27 {
		t.Fatalf("found only %v", files)
	}
	for _, file := range files {
		name := strings.TrimSuffix(filepath.Base(file), ".wasm")
		wasm := libraryPlugin(t, name)
		if _, err := n.PutModule(t.Context(), name[:min(len(name), 6)], wasm); lacking[name] != "" {
			refused(t, err, client.BadModule, lacking[name])
			continue
		}
		n.upload(name, wasm)
		n.pool(name, client.PoolSpec{
			Module: name, Config: config, Limits: client.Limits{Timeout: client.Duration(time.Minute), Memory: 256 << 20},
			Allow: client.Allow{HTTP: []string{strings.TrimPrefix(server.URL, "http://")}, Folders: map[string]string{"/mnt": data}},
		})
		reference, err := extism.NewPlugin(t.Context(), extism.Manifest{
			Wasm: []extism.Wasm{extism.WasmData{Data: wasm}}, Config: maps.Clone(config), AllowedHosts: []string{"127.0.0.1"}, AllowedPaths: map[string]string{"ro:" + data: "/mnt"},
		}, extism.PluginConfig{EnableWasi: true, EnableHttpResponseHeaders: true, ModuleConfig: wazero.NewModuleConfig().WithSysWalltime().WithSysNanotime()}, nil)
		testkit.Check(t, err)
		if calls[name] == nil {
			calls[name] = []call{{"run_test", ""}}
		}
		for _, c := range calls[name] {
			code, want, wantErr := reference.Call(c[0], []byte(c[1]))
			got, err := n.try(name, c[0], "", c[1])
			switch failed := wantErr != nil || code != 0; {
			case failed != (err != nil), !failed && got != string(want):
				t.Errorf("%s.%s gave %.200q, %v; the library gives %d, %.200q, %v", name, c[0], got, err, code, want, wantErr)
			case name == "fail" && err.Error() != wantErr.Error(), name == "exit" && !strings.Contains(err.Error(), fmt.Sprint("code ", code)):
				t.Errorf("%s failed with %v; the library has %d, %v", name, err, code, wantErr)
			default:
				t.Logf("%s.%s: %.60q %v", name, c[0], got, cmp.Or[any](err, ""))
			}
		}
		testkit.Check(t, reference.Close(t.Context()))
	}
	_, err := n.try("http", "run_test", "", "")
	refused(t, err, client.Denied, `"jsonplaceholder.typicode.com" is not in allow.http`)
	if log := (guest{node: n, name: "log"}).log(); !strings.Contains(log, "info this is an info log\nwarn this is a warning log\nerror this is an error log") {
		t.Errorf("the log is:\n%s", log)
	}
}

func TestExtismVarsAreDurableState(t *testing.T) {
	skipIfShort(t)
	config := host.Config{Data: t.TempDir()}
	n := start(t, config)
	n.upload("vowels", libraryPlugin(t, "count_vowels"))
	n.pool("vowels", client.PoolSpec{Module: "vowels", Config: client.PluginConfig{"vowels": "xy"}})
	n.expect(`{"count":2,"total":2,"vowels":"xy"}`, "vowels", "count_vowels", "", "xya")
	testkit.Check(t, n.host.Close())
	start(t, config).expect(`{"count":1,"total":3,"vowels":"xy"}`, "vowels", "count_vowels", "", "x")
}

func TestHostileExtismPlugins(t *testing.T) {
	n := start(t, host.Config{})
	for i, c := range []struct {
		code client.Code
		text string
		body func(alloc, store, setOutput uint32) []byte
	}{
		{client.PluginTimeout, "2s", func(_, _, _ uint32) []byte { return wt.Forever() }},
		{client.PluginTimeout, "2s", func(alloc, _, _ uint32) []byte { return wt.Forever(wt.I64(1), wt.Call(alloc), wt.Drop) }},
		{client.PluginTrap, "unreachable", func(_, _, _ uint32) []byte { return wt.Unreachable }},
		{client.PluginError, "returned code -4", func(_, _, _ uint32) []byte { return slices.Concat(wt.I32(-4), wt.Return) }},
		// This is the kernel's record of the block.
		{client.PluginTrap, "outside any block", func(_, store, _ uint32) []byte {
			return slices.Concat(wt.LocalGet(0), wt.I64(-8), wt.I64Add, wt.I64(-12), wt.Call(store))
		}},
		{client.PluginTrap, "memory limit of 64MiB", func(alloc, store, _ uint32) []byte {
			return wt.Forever(wt.I64(8<<20), wt.Call(alloc), wt.I64(0), wt.Call(store))
		}},
		{client.TooLarge, "more output", func(alloc, _, setOutput uint32) []byte {
			return slices.Concat(wt.I64(5<<20), wt.Call(alloc), wt.I64(5<<20), wt.Call(setOutput))
		}},
	} {
		// Each first sets a var. Called with a body, it fails if the var is there.
		var m wt.Extism
		alloc, store, setOutput := m.Kernel("alloc", "I", "I"), m.Kernel("store_u64", "II", ""), m.Kernel("output_set", "II", "")
		size, get, set := m.Kernel("input_length", "", "I"), m.Kernel("var_get", "I", "I"), m.Kernel("var_set", "II", "")
		wrap, name := []byte{0xa7}, fmt.Sprint("hostile", i)
		n.upload(name, m.Method(
			wt.Call(size), wrap, wt.If(wt.I64(0), wt.Call(get), wrap, wt.Return),
			wt.I64(0), wt.I64(8), wt.Call(alloc), wt.Call(set), wt.I64(8), wt.Call(alloc), wt.LocalSet(0), c.body(alloc, store, setOutput)))
		spec := client.PoolSpec{Module: name, Limits: client.Limits{Timeout: client.Duration(time.Minute)}}
		if c.code == client.PluginTimeout {
			spec.Limits.Timeout = client.Duration(2 * time.Second)
		}
		n.pool(name, spec)
		_, err := n.try(name, "run", "", "")
		refused(t, err, c.code, c.text)
		n.expect("", name, "run", "", "check")
	}
	n.upload("echo", wt.ExtismEcho())
	n.pool("echo", client.PoolSpec{Module: "echo", Limits: client.Limits{Memory: 64 << 10, Timeout: client.Duration(time.Minute)}})
	largest := strings.Repeat("12345678", 4<<20/8)
	n.expect(largest, "echo", "run", "", largest)
}
