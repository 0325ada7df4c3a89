//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestAssemblyScriptGuest(t *testing.T) {
	example := filepath.Join(testkit.Root(), "examples", "assemblyscript")
	compiler := filepath.Join(example, "node_modules", ".bin", "asc")
	testkit.NeedTools(t, "node", compiler) // `just setup` gets them
	t.Setenv("PATH", filepath.Dir(compiler)+string(os.PathListSeparator)+os.Getenv("PATH"))
	dir := t.TempDir()
	for _, name := range []string{"package.json", "notes.ts", "host.ts"} {
		write(t, filepath.Join(dir, name), read(t, filepath.Join(example, name)))
	}
	// Only a fault can make the example throw, so the copy is given one.
	replaceIn(t, filepath.Join(dir, "notes.ts"), `if (method == "put")`, `if (method == "throw") throw new Error("oh dear"); if (method == "put")`)
	meshhost(t, dir, "serve").URL()
	shell(t, dir, "npm run build; meshhost module load notes.wasm; meshhost pool create notes --containers 1")

	ends(t, dir, false, "there is no note under this key (plugin_error)", "call", "notes", "get")
	ends(t, dir, false, "it has: get, list, put", "call", "notes", "typo")
	ends(t, dir, false, "oh dear, at notes.ts:", "call", "notes", "throw")
	// Two of these fill a page of a scan.
	long := strings.Repeat("é", 300<<10)
	write(t, filepath.Join(dir, "long"), long)
	for _, key := range []string{"c", "a", "b"} {
		shell(t, dir, "meshhost call notes put -f long --key "+key)
	}
	shell(t, dir, "meshhost call notes put --key empty")
	for call, want := range map[string]string{"list": "a\nb\nc\nempty\n", "get --key b": long, "get --key empty": ""} {
		if got := shell(t, dir, "meshhost call notes "+call); got != want {
			t.Errorf("%s gave %.100q", call, got)
		}
	}
}
