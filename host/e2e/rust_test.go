//go:build unix

package e2e

import (
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// serveRust starts a node with one pool, named p, of a crate in this repository.
func serveRust(t *testing.T, crate, poolFlags string) (dir string) {
	dir = t.TempDir()
	write(t, filepath.Join(dir, "p.wasm"), string(testkit.RustPlugin(t, crate)))
	meshhost(t, dir, "serve").URL()
	shell(t, dir, "meshhost module load p.wasm; meshhost pool create p "+poolFlags)
	return dir
}

func TestRustCrashesAndLongValues(t *testing.T) {
	dir := serveRust(t, "host/internal/testkit/testdata/probe-rust", "--containers 1")
	for method, want := range map[string]string{
		"panic": "some text, at ", "recurse": "stack overflow", "hog": "memory limit",
		"flood_log": "too_large", "flood_keys": "too_large", "typo": "it has: add, cancel, context,",
	} {
		ends(t, dir, false, want, "call", "p", method, "some text", "--key", "k")
	}
	key, value := strings.Repeat("k", 1000), strings.Repeat("v", 5000)
	runSession(t, dir, `$ meshhost call p get --key k
0
$ meshhost call p put long=`+value+`
$ meshhost call p read long
`+value+`
$ meshhost call p scan lo
long=`+value+`,
$ meshhost call p context --key `+key+` --idempotency-key id
p 0/1 node 1 v1 `+key+` id
$ meshhost call p fetch 'GET http://127.0.0.1:1/'
refused: denied`)
}

func TestRustCounterTakesOverFromTheGoOne(t *testing.T) {
	dir := serveRust(t, "examples/counter-rust", "")
	write(t, filepath.Join(dir, "go.wasm"), string(testkit.Plugin(t, "examples/counter")))
	for i, module := range []string{"p.wasm", "go.wasm", "p.wasm"} {
		shell(t, dir, "meshhost module load p "+module+"; meshhost call p add; meshhost call p add ' 9 '")
		runSession(t, dir, "$ meshhost call p get\n"+strconv.Itoa(10*(i+1)))
		ends(t, dir, false, `the body "many" is not a whole number that fits in 64 bits (plugin_error)`, "call", "p", "add", "many")
		ends(t, dir, false, "would overflow", "call", "p", "add", "9223372036854775807")
	}
}

func TestRateLimiter(t *testing.T) {
	pool := filepath.Join(testkit.Root(), "examples", "ratelimit", "pool.yaml")
	runSession(t, serveRust(t, "examples/ratelimit", "-f '"+pool+"' --set per_second=0.0001"), `$ meshhost call p take --key ann
{"allowed":true,"remaining":9,"retry_after_ms":0}
$ meshhost call p take '{"cost":10}' --key ann
{"allowed":false,"remaining":9,"retry_after_ms":...}
$ meshhost pool set p --set per_second=1000000
$ meshhost call p take '{"cost":10}' --key ann
{"allowed":true,"remaining":0,"retry_after_ms":0}
$ meshhost call p sweep --key ann
1
$ meshhost call p sweep --to broadcast`)
}

func TestRustBlocks(t *testing.T) {
	testkit.NeedRust(t)
	const page = "docs/sdk-rust.md"
	dir := t.TempDir()
	start, serve, _ := strings.Cut(blocks(t, page, "sh")[1], "meshhost dev ")
	shell(t, dir, start)
	write(t, filepath.Join(dir, "greeter", "src", "lib.rs"), strings.Join(blocks(t, page, "rust"), "\n"))
	replaceIn(t, filepath.Join(dir, "greeter", "Cargo.toml"), `meshhost = { path = "meshhost-sdk" }`, blocks(t, page, "toml")[0])
	write(t, filepath.Join(dir, "greeter", "Cargo.lock"), read(t, filepath.Join(testkit.Root(), "Cargo.lock"))) // for the versions
	t.Setenv("CARGO_TARGET_DIR", filepath.Join(testkit.Root(), "target"))
	runSession(t, dir, "$ cd greeter && cargo test\nok. 2 passed;")
	meshhost(t, dir, "dev", strings.TrimSpace(serve)).Await("curl")
	runSession(t, dir, blocks(t, page, "console")[0])
}

func TestRustLimitsAreTheHosts(t *testing.T) {
	constants := func(pattern string, paths ...string) map[string]string {
		found := map[string]string{}
		for _, path := range paths {
			for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(read(t, filepath.Join(testkit.Root(), path)), -1) {
				found[strings.ToLower(strings.ReplaceAll(match[1], "_", ""))] = match[2]
			}
		}
		return found
	}
	host := constants(`\t(\w+) = (.*)`, "abi/abi.go")
	rust := constants(`const (\w+): usize = (.*);`, "sdk/rust/src/abi.rs", "sdk/rust/src/testing/limits.rs", "sdk/rust/src/testing/mod.rs")
	if len(rust) == 0 {
		t.Fatal("found no limits")
	}
	for name, value := range rust {
		if host[name] != value {
			t.Errorf("%s is %s in Rust and %q in Go", name, value, host[name])
		}
	}
}
