//go:build unix

package e2e

import (
	"path/filepath"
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
		"flood_log": "too_large", "flood_keys": "too_large", "typo": "it has: add, context, echo,",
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
