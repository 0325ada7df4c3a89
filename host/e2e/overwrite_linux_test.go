package e2e

import (
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestTheCommandLineKeepsTheOnlyCopyOfAFile(t *testing.T) {
	testkit.NeedTools(t, "strace")
	const failedSync = "strace -f -o /dev/null -e trace=fsync -e inject=fsync:error=EIO "
	dir := withEcho(t)
	meshhost(t, dir, "serve").URL()
	runSession(t, dir, `$ meshhost module keygen a; cp a.key key.copy; cp echo.wasm echo.copy
$ ! meshhost module sign echo.wasm --key a.key -o ./a.key 2>&1
... a key is never overwritten...
$ ! `+failedSync+`meshhost module sign echo.wasm --key a.key 2>&1
... input/output error
$ cmp a.key key.copy && cmp echo.wasm echo.copy
$ ! `+failedSync+`meshhost module keygen b 2>&1
... input/output error
$ test ! -e b.key
$ ! `+failedSync+`-P "$(pwd -P)" meshhost backup nightly 2>&1
... input/output error`)
}
