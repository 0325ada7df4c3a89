package plugins

import (
	"bytes"
	"crypto/sha256"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var rebuild = flag.Bool("rebuild", false, "build the stock plugins with cargo, and record their hashes")

const sumsFile = "wasm/sums.txt"

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// sums gives a hash of all that the modules are built from, and one of each module.
func sums() string {
	repository, sources := os.DirFS(".."), sha256.New()
	for _, root := range []string{"Cargo.toml", "sdk/rust/Cargo.toml", "sdk/rust/src", "plugins/placement", "plugins/summarizer/Cargo.toml", "plugins/summarizer/src"} {
		check(fs.WalkDir(repository, root, func(path string, _ fs.DirEntry, err error) error {
			if ext := filepath.Ext(path); ext == ".rs" || ext == ".toml" {
				text := must(fs.ReadFile(repository, path))
				fmt.Fprintf(sources, "%q %q\n", path, bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")))
			}
			return err
		}))
	}
	list := fmt.Sprintf("%x  sources\n", sources.Sum(nil))
	for _, path := range must(filepath.Glob("wasm/*.wasm")) {
		list += fmt.Sprintf("%x  %s\n", sha256.Sum256(must(os.ReadFile(path))), filepath.Base(path))
	}
	return list
}

// compile runs cargo, and gives the folder of what it built.
func compile(optLevel string, args ...string) string {
	const target = "wasm32-unknown-unknown"
	// Cargo names our own sources from the top folder, but the library's in full if they are installed.
	sysroot := strings.TrimSpace(string(must(exec.Command("rustc", "--print", "sysroot").Output())))
	remap := fmt.Sprintf("target.%s.rustflags=[%q]", target, "--remap-path-prefix="+sysroot+"=/rustc")
	cargo := exec.Command("cargo", "build", "--release", "--target", target,
		"--target-dir", "../target/stock", "--config", remap, "--config", "profile.release.opt-level="+optLevel)
	cargo.Args = append(cargo.Args, args...)
	cargo.Stderr = os.Stderr
	check(cargo.Run())
	return "../target/stock/" + target + "/release/"
}

func build() {
	dir := compile(`"s"`, "--package", "placement", "--examples")
	for _, name := range PlacementNames() {
		wasm := must(os.ReadFile(dir + "examples/" + strings.ReplaceAll(name, "-", "_") + ".wasm"))
		check(os.WriteFile("wasm/placement-"+name+".wasm", wasm, 0o644))
	}
	dir = compile("3", "--package", "summarizer")
	check(os.WriteFile("wasm/summarizer.wasm", must(os.ReadFile(dir+"summarizer.wasm")), 0o644))
	check(os.WriteFile(sumsFile, []byte(sums()), 0o644))
}

func TestModulesAreFresh(t *testing.T) {
	if *rebuild {
		build()
	}
	if got, want := sums(), strings.ReplaceAll(string(must(os.ReadFile(sumsFile))), "\r", ""); got != want {
		t.Fatalf("the stock plugins are stale: run `just plugins`. %s has\n%sbut the files give\n%s", sumsFile, want, got)
	}
}

func TestModulesAreSmallAndNameNoMachine(t *testing.T) {
	machinePath := regexp.MustCompile(`/(home|root|Users|tmp|usr)/|\.rustup|\.cargo`)
	inspect := func(name string, wasm []byte, limit int) {
		if !bytes.Contains(wasm, []byte("meshhost_abi_")) || len(wasm) > limit {
			t.Errorf("%s, with %d bytes, is no plugin of at most %d", name, len(wasm), limit)
		}
		if path := machinePath.Find(wasm); path != nil {
			t.Errorf("%s has a path with %s", name, path)
		}
	}
	inspect("summarizer", Summarizer(), 256<<10)
	for _, name := range PlacementNames() {
		wasm, found := Placement(name)
		if !found {
			t.Errorf("%s was not found", name)
		}
		inspect(name, wasm, 64<<10)
	}
	for _, name := range []string{"", "typo", "spread.wasm", "/../placement-spread"} {
		if _, found := Placement(name); found {
			t.Errorf("%q was found", name)
		}
	}
}
