package testkit

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// rustTarget is what this repository's Rust plugins are built for. Every Rust that the tests accept has it.
const rustTarget = "wasm32-unknown-unknown"

// NeedRust calls Missing unless cargo can build this repository's plugins.
func NeedRust(t testing.TB) {
	t.Helper()
	err := tryRust()
	if cargoFailed(err) {
		Missing(t, "needs Rust, which `just setup` gets: %v", err)
	}
	Check(t, err)
	// A fault in our manifests would fail the download too, and must not pass for a missing network.
	Check(t, checkManifests())
	err = fetchCrates()
	if err != nil {
		Missing(t, "needs to download crates: %v", err)
	}
}

// NeedRustWASI skips the test unless cargo can build for wasm32-wasip1. It does not call Missing,
// because Debian's Rust has no such target. CI accepts this skip only where it uses Debian's Rust.
func NeedRustWASI(t testing.TB) {
	t.Helper()
	err := tryRustWASI()
	if cargoFailed(err) {
		t.Skipf("needs Rust's wasm32-wasip1 target, which `just setup` gets through rustup: %v", err)
	}
	Check(t, err)
}

// NewRustFlags gives what to add to `meshhost new --lang rust`, so that this machine can build the project:
// nothing, unless its Rust lacks wasm32-wasip1. It calls NeedRust first.
func NewRustFlags(t testing.TB) []string {
	t.Helper()
	NeedRust(t)
	err := tryRustWASI()
	if cargoFailed(err) {
		return []string{"--target", rustTarget}
	}
	Check(t, err)
	return nil
}

var (
	tryRustWASI    = sync.OnceValue(func() error { return linkEmptyCrate("wasm32-wasip1") })
	tryRust        = sync.OnceValue(func() error { return linkEmptyCrate(rustTarget) })
	checkManifests = sync.OnceValue(func() error { return cargo(Root(), "metadata", "--no-deps", "--offline") })
	fetchCrates    = sync.OnceValue(func() error { return cargo(Root(), "fetch") })
)

// cargoFailed reports whether err says that cargo is not installed, or that it ran and failed.
func cargoFailed(err error) bool {
	var exit *exec.ExitError
	return errors.Is(err, exec.ErrNotFound) || errors.As(err, &exit)
}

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
// name of its folder. It calls NeedRust first.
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
