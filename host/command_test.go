//go:build unix

package host_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestCommandsWithTheirEnvironmentAndFolders(t *testing.T) {
	onEachEngine(t, func(t *testing.T, engine string) {
		top := t.TempDir()
		root := filepath.Join(top, "root")
		shared := filepath.Join(root, "shared")
		testkit.Check(t, os.MkdirAll(filepath.Join(shared, "many"), 0o700))
		large := strings.Repeat("0123456789", 300_000)
		files := map[string]string{"root/shared/a.txt": "abcdef", "root/shared/large": large, "root/private": "no", "outside": "no"}
		for i := range 500 {
			files[fmt.Sprintf("root/shared/many/file-%03d", i)] = ""
		}
		for name, text := range files {
			testkit.Check(t, os.WriteFile(filepath.Join(top, name), []byte(text), 0o600))
		}
		for link, target := range map[string]string{"shared/in": "a.txt", "shared/up": "../private", "shared/absolute": filepath.Join(top, "outside"), "escape": top} {
			testkit.Check(t, os.Symlink(target, filepath.Join(root, link)))
		}
		testkit.Check(t, syscall.Mkfifo(filepath.Join(shared, "pipe"), 0o600))

		g := guest{node: start(t, host.Config{FolderRoots: []string{root}}), name: "tool"}
		g.upload("probe", testkit.Build(t, "host/internal/testkit/testdata/command"))
		g.with(client.PoolSpec{Engine: engine, Limits: client.Limits{Timeout: client.Duration(3 * time.Second)}})
		for range 2 {
			g.gives("SHOUT1", "_start", "upper shout")
		}
		g.gives("dropped", "_start", "exit 0")
		g.fails(client.PluginError, "exited with code 3: giving up", "_start", "exit 3")
		g.fails(client.PluginError, "giving up\nstandard output:\ndropped", "_start", "exit 3")
		for _, part := range []string{
			"code 1: the cause\nstandard error:\na warning\nthe cause\nstandard output:\nfirst line\nxxx",
			"xxx\n[1044501 bytes left out]\nxxx", "xxx\nlast line",
		} {
			g.fails(client.PluginError, part, "_start", "fail")
		}
		g.gives("true true", "_start", "piped")
		g.fails(client.PluginError, "code 1", "_start", "scratch 1")
		g.fails(client.NotFound, "it has: _start", "main", "")
		g.fails(client.TooLarge, "more output", "_start", "flood")
		g.fails(client.PluginTimeout, "3s in _start\nstandard error:\na warning", "_start", "fail slowly")
		if log := g.log(); strings.Contains(log, "first line") {
			t.Errorf("the pool's log has the command's reply: %.500s", log)
		}
		g.gives("[tool] []", "_start", "env")
		g.fails(client.PluginError, "code 1", "_start", "read "+filepath.Join(shared, "a.txt"))

		g.with(client.PoolSpec{Engine: engine, Allow: client.Allow{Env: map[string]string{"B": "2", "A": "one two"}, Folders: map[string]string{"/data": shared}}})
		for request, want := range map[string]string{
			"env": "[tool] [A=one two B=2]", "read /data/a.txt": "abcdef", "read /data/many/../in": "abcdef", "read /data/large": large,
			"tail /data/a.txt": "def bc 6", "list /data/many": "500 [- file-000 - file-001 - file-002]", "list /data": "7 [- a.txt L absolute L in]",
		} {
			g.gives(want, "_start", request)
		}
		for request, text := range map[string]string{
			"read /data/up": "not permitted", "read /data/absolute": "not permitted",
			"read /data/pipe": "denied", "read /data/../private": "code 1",
			"read /data/missing": "No such file", "write /data/a.txt": "Read-only", "write /data/new": "Read-only", "remove /data/a.txt": "Read-only",
			"hoard /data/a.txt": "Too many open files",
		} {
			g.fails(client.PluginError, text, "_start", request)
		}

		g.with(client.PoolSpec{Engine: engine, Allow: client.Allow{Scratch: client.Scratch{Size: 4 << 20}}})
		for range 2 {
			g.gives("0 [- kept] 3000000", "_start", "scratch 3000000")
			g.fails(client.PluginError, "No space left", "_start", "scratch 5000000")
		}

		for _, path := range []string{top, filepath.Join(root, "escape"), root + "/../outside", root + "-sibling", filepath.Join(root, "missing")} {
			_, err := g.PutPool(t.Context(), "other", client.PoolSpec{Module: "probe", Allow: client.Allow{Folders: map[string]string{"/data": path}}})
			refused(t, err, client.Denied, "can't be granted")
		}
	})
}

func TestAnEngineThatTheBuildLacksIsRefused(t *testing.T) {
	n := startEcho(t, host.Config{})
	_, err := n.PutPool(t.Context(), "p", client.PoolSpec{Module: "echo", Engine: "v8"})
	refused(t, err, client.Invalid, "wazero or wasmtime")
	if _, err = n.PutPool(t.Context(), "p", client.PoolSpec{Module: "echo", Engine: "wasmtime"}); sandbox.Available(sandbox.Wasmtime) == "" {
		refused(t, err, client.Invalid, "go build -tags wasmtime")
	}
}
