package testkit

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// rustTarget is what Rust plugins are built for, unless they say otherwise.
const rustTarget = "wasm32-unknown-unknown"

// Need skips the test if lack says that a toolchain is missing. With
// MESHHOST_TEST_NAME=required, for the toolchain's name, it fails the test instead.
func Need(t testing.TB, toolchain string, lack error) {
	t.Helper()
	if lack == nil {
		return
	}
	end := t.Skipf
	if os.Getenv("MESHHOST_TEST_"+strings.ToUpper(toolchain)) == "required" {
		end = t.Fatalf
	}
	end("needs %s, which `just setup` gets: %v", toolchain, lack)
}

// NeedRust skips a test unless cargo can build this repository's plugins.
func NeedRust(t testing.TB) {
	t.Helper()
	Need(t, "Rust", lackOfRust())
}

// NeedRustWASI is NeedRust for wasm32-wasip1, which is required apart since only rustup has it.
func NeedRustWASI(t testing.TB) {
	t.Helper()
	Need(t, "Rust_WASI", linkEmptyCrate("wasm32-wasip1"))
}

var lackOfRust = sync.OnceValue(func() error {
	if err := linkEmptyCrate(rustTarget); err != nil {
		return err
	}
	return cargo(Root(), "fetch")
})

// linkEmptyCrate tries the toolchain on no code of ours, so that our faults fail tests and skip none.
func linkEmptyCrate(target string) error {
	dir, err := os.MkdirTemp("", "meshhost-rust-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	const manifest = `package = { name = "empty", edition = "2024" }
lib = { path = "lib.rs", crate-type = ["cdylib"] }
workspace = {}`
	for name, text := range map[string]string{"Cargo.toml": manifest, "lib.rs": ""} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			return err
		}
	}
	return cargo(dir, "build", "--target", target)
}

func cargo(dir string, args ...string) error {
	cmd := exec.Command("cargo", args...)
	cmd.Dir = dir
	if text, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("cargo %s in %s: %w\n%s", strings.Join(args, " "), dir, err, text)
	}
	return nil
}

// RustPlugin builds a crate, named from the top folder, whose package has the
// name of its folder. It skips the test as NeedRust does.
func RustPlugin(t testing.TB, dir string) []byte {
	t.Helper()
	NeedRust(t)
	buildMu.Lock()
	defer buildMu.Unlock()
	if built[dir] == nil {
		target := filepath.Join(Root(), "target")
		Check(t, cargo(filepath.Join(Root(), dir), "build", "--release", "--target", rustTarget, "--target-dir", target))
		wasm, err := os.ReadFile(filepath.Join(target, rustTarget, "release", strings.ReplaceAll(filepath.Base(dir), "-", "_")+".wasm"))
		Check(t, err)
		built[dir] = wasm
	}
	return built[dir]
}
