//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func replaceIn(t *testing.T, path, old, new string) {
	t.Helper()
	text := read(t, path)
	if !strings.Contains(text, old) {
		t.Fatalf("%s lacks %q", path, old)
	}
	write(t, path, strings.Replace(text, old, new, 1))
}

func TestNewProjects(t *testing.T) {
	for _, project := range []struct{ lang, source, check, passed, broken, complaint string }{
		{"go", "main.go", `go vet && go test -v && test -z "$(gofmt -l .)"`, "--- PASS", "var _ = oops", "undefined: oops"},
		// With an empty CARGO_HOME, cargo has no index of crates to fall back on.
		{"rust", "src/lib.rs", `CARGO_HOME="$PWD/../empty" cargo test`, "1 passed", "const _: u8 = oops;", "cannot find value `oops`"},
	} {
		t.Run(project.lang, func(t *testing.T) {
			create := []string{"new", "my-app", "--lang", project.lang}
			if project.lang == "rust" {
				create = append(create, testkit.NewRustFlags(t)...)
			}
			t.Setenv("GOPROXY", "off")
			t.Setenv("CARGO_NET_OFFLINE", "true")
			dir := t.TempDir()
			ends(t, dir, true, "meshhost dev my-app", create...)
			if got := shell(t, filepath.Join(dir, "my-app"), project.check); !strings.Contains(got, project.passed) {
				t.Fatalf("the project's test printed:\n%s", got)
			}

			dev := meshhost(t, dir, "dev", "my-app")
			curl := dev.Await(`(curl .*)\n`)
			runSession(t, dir, "$ "+curl+"\nHello, demo! This is visit 1.")
			source := filepath.Join(dir, "my-app", project.source)
			write(t, source, read(t, source)+project.broken)
			dev.Await("(?s)" + project.complaint + ".*still serving")
			ends(t, dir, false, project.complaint, "build", "my-app")
			runSession(t, dir, "$ "+curl+"\nHello, demo! This is visit 2.")
			write(t, source, strings.NewReplacer(project.broken, "", "This is", "That was").Replace(read(t, source)))
			dev.Await("serving my-app version 2")

			write(t, filepath.Join(dir, "all.yaml"), "modules: [{name: applied, file: my-app}]\npools: [{name: p, module: applied}]")
			runSession(t, dir, "$ "+curl+`
Hello, demo! That was visit 3.
$ meshhost build my-app
my-app/my-app.wasm
$ meshhost module load my-app/my-app.wasm
my-app 2 ...
$ meshhost module load my-app
my-app 2 ...
$ meshhost apply -f all.yaml
$ meshhost call p greet --key ann
Hi, ann! That was visit 1.`)
		})
	}
}

func TestNewRefuses(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "taken", "main.go"), "mine")
	write(t, filepath.Join(dir, "file"), "")
	for _, name := range []string{"", ".", "..", "a/b", "Upper", "9lives", "a b", "a-", strings.Repeat("a", 64)} {
		ends(t, dir, false, "can't name a plugin", "new", name)
	}
	ends(t, dir, false, "not empty", "new", "taken")
	ends(t, dir, false, "not a directory", "new", "file")
	ends(t, dir, false, "use go or rust", "new", "fine", "--lang", "c")
	ends(t, dir, false, "only for --lang rust", "new", "fine", "--target", "wasm32-wasip1")
	ends(t, dir, false, "use wasm32-wasip1 or", "new", "fine", "--lang", "rust", "--target", "wasm32-wasip2")
	if got := shell(t, dir, "find . -mindepth 1 | sort; cat taken/main.go"); got != "./file\n./taken\n./taken/main.go\nmine" {
		t.Errorf("the refusals left:\n%s", got)
	}
	testkit.Check(t, os.Mkdir(filepath.Join(dir, "empty"), 0o700))
	ends(t, dir, true, "created", "new", "empty")
}

func TestRustBuildsExplainThemselves(t *testing.T) {
	testkit.NeedRust(t)
	dir := t.TempDir()
	ends(t, dir, true, "created", "new", "app", "--lang", "rust")
	config := filepath.Join(dir, "app", ".cargo", "config.toml")

	write(t, config, "[build]\n# target = 'wasm32-wasip1'\ntarget = 'wasm64-unknown-unknown'") // rustup never has this one
	ends(t, dir, false, "get it with: rustup target add wasm64-unknown-unknown", "build", "app")
	write(t, config, "")

	manifest := filepath.Join(dir, "app", "Cargo.toml")
	replaceIn(t, manifest, `target = "wasm32-wasip1"`, `target = "wasm64-unknown-unknown"`)
	ends(t, dir, false, "get it with: rustup target add wasm64-unknown-unknown", "build", "app")
	replaceIn(t, manifest, `target = "wasm64-unknown-unknown"`, `target = "wasip1"`)
	ends(t, dir, false, "must be one for WebAssembly", "build", "app")

	// The projects of the released `meshhost new` name no target.
	replaceIn(t, manifest, "[package.metadata.meshhost]\ntarget = \"wasip1\"\n", "")
	shell(t, dir, "meshhost build app; cmp app/app.wasm app/target/wasm32-unknown-unknown/release/app_plugin.wasm")

	replaceIn(t, manifest, "cdylib", "rlib")
	ends(t, dir, false, `crate-type = ["cdylib"]`, "build", "app")
	t.Setenv("PATH", "")
	ends(t, dir, false, "cargo is not on the PATH", "build", "app")
}

func TestDevOfRustForWASI(t *testing.T) {
	testkit.NeedRustWASI(t)
	dir := t.TempDir()
	ends(t, dir, true, "created", "new", "app", "--lang", "rust")
	source := filepath.Join(dir, "app", "src", "lib.rs")
	// ln needs the C library's log, which is also the name of a host function.
	replaceIn(t, source, "let mut visits = 1;", `let mut visits = 1;
		c.info("logged");
		println!("printed {:.2}", (name.len() as f64).ln());
		assert!(name != "bob", "not you");`)
	dev := meshhost(t, dir, "dev", "app")
	runSession(t, dir, "$ "+dev.Await(`(curl .*)\n`)+"\nvisit 1.\n$ meshhost logs app\nlogged\nprinted 1.39")
	ends(t, dir, false, "not you, at src/lib.rs:", "call", "app", "greet", "--key", "bob")

	write(t, filepath.Join(dir, "app", "target", "generated.rs"), "")
	shell(t, dir, "sleep 1") // long enough for a reload that should not come
	if builds := strings.Count(dev.Output(), "Finished"); builds != 1 {
		t.Errorf("dev built %d times:\n%s", builds, dev.Output())
	}
}
