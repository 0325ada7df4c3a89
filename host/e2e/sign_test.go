//go:build unix

package e2e

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestSigningCommands(t *testing.T) {
	dir := withEcho(t)
	runSession(t, dir, "$ meshhost module keygen a; meshhost module keygen b; ls -l a.key\n-rw-------...")
	write(t, filepath.Join(dir, "taken.pub"), "mine")
	for command, want := range map[string]string{
		"keygen a":                     "a.key exists",
		"keygen taken":                 "taken.pub exists",
		"sign echo.wasm":               "--key",
		"sign echo.wasm --key a.pub":   "a.pub: it is labelled PUBLIC KEY",
		"sign a.pub --key a.key":       "not a WebAssembly core module",
		"sign - --key a.key":           "-o",
		"sign . --key a.key":           "meshhost build",
		"verify echo.wasm":             "--key",
		"verify echo.wasm --key a.pub": "unsigned",
		"trust add a.key":              "a.key: it is labelled PRIVATE KEY",
	} {
		ends(t, dir, false, want, strings.Fields("module "+command)...)
	}

	var notepad strings.Builder // UTF-16 with a byte-order mark, CRLF, and no last line end
	notepad.WriteString("\xff\xfe")
	for _, c := range []byte(strings.ReplaceAll(strings.TrimSpace(read(t, filepath.Join(dir, "a.key"))), "\n", "\r\n")) {
		notepad.Write([]byte{c, 0})
	}
	write(t, filepath.Join(dir, "notepad.key"), notepad.String())
	a := strings.Split(read(t, filepath.Join(dir, "a.pub")), "\n")[1]
	meshhost(t, dir, "serve").URL()
	runSession(t, dir, `$ test ! -e taken.key && cat taken.pub
mine
$ meshhost module sign echo.wasm --key notepad.key -o signed.wasm
$ meshhost module verify signed.wasm --key b.pub --key a.pub
signed by `+a+`
$ ! meshhost module verify signed.wasm --key b.pub 2>&1
untrusted key (`+a+`)
$ ln -s signed.wasm link.wasm; chmod 600 signed.wasm; meshhost module sign link.wasm --key - <b.key; ls -l signed.wasm
-rw-------...
$ meshhost module verify signed.wasm --key b.pub
$ meshhost module trust add a.pub b.pub a.pub >/dev/null; meshhost module trust remove b.pub --json
{"keys":["`+a+`"]}
$ ! meshhost module trust remove b.pub 2>&1
not among the trusted
$ meshhost module load signed.wasm
$ ! meshhost module load echo.wasm 2>&1
unsigned; ... (denied)
$ meshhost module trust remove `+a+`
every module is admitted
$ meshhost module load echo.wasm`)
}

// openssl checks a signature by the recipe in the manual, so the format is held too.
func TestKeysAndSignaturesAreOpenSSLs(t *testing.T) {
	testkit.NeedTools(t, "openssl")
	output, err := exec.Command("openssl", "genpkey", "-algorithm", "ed25519").CombinedOutput()
	if strings.Contains(string(output), "ed25519 not found") {
		testkit.Missing(t, "needs an openssl with ed25519: %s", output)
	}
	testkit.Check(t, err)
	runSession(t, withEcho(t), "$ "+strings.ReplaceAll(blocks(t, "docs/modules.md", "sh")[0], "\n", "; ")+`
$ meshhost module sign echo.wasm --key release.key -o signed.wasm
$ meshhost module verify signed.wasm --key release.pub
$ meshhost module keygen ours; openssl pkey -in ours.key -pubout | cmp - ours.pub
$ printf 'meshhost module signature 1\n%s\n' $(openssl dgst -sha256 -r echo.wasm | cut -c 1-64) >message; tail -c 64 signed.wasm >signature
$ openssl pkeyutl -verify -pubin -inkey release.pub -rawin -in message -sigfile signature
Signature Verified Successfully`)
}
