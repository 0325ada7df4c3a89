//go:build unix

package e2e

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestExtismManifests(t *testing.T) {
	dir, wasm := t.TempDir(), read(t, testkit.ExtismFile(t, "wasm/config.wasm"))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Key") != "k" {
			w.WriteHeader(http.StatusForbidden)
		}
		fmt.Fprint(w, wasm)
	}))
	defer server.Close()
	meshhost(t, dir, "serve").URL()
	write(t, filepath.Join(dir, "sub", "plugin.wasm"), wasm)
	hash := fmt.Sprintf("%x", sha256.Sum256([]byte(wasm)))
	for source, result := range map[string]string{
		`{"path": "plugin.wasm", "hash": "` + hash + `"}`:                     hash,
		`{"url": "` + server.URL + `", "headers": {"X-Key": "k"}}`:            hash,
		`{"data": "` + base64.StdEncoding.EncodeToString([]byte(wasm)) + `"}`: hash,
		`{"path": "plugin.wasm", "hash": "` + hash[1:] + `0"}`:                "hash mismatch",
		`{"url": "` + server.URL + `"}`:                                       "403",
		`{"path": "plugin.wasm"}, {"path": "plugin.wasm"}`:                    "exactly one",
		`{"pth": "plugin.wasm"}`:                                              `did you mean "path"`,
	} {
		write(t, filepath.Join(dir, "sub", "m.json"), `{"wasm": [`+source+`]}`)
		ends(t, dir, result == hash, result, "module", "load", "sub/m.json")
	}

	write(t, filepath.Join(dir, "plugin.wasm"), read(t, testkit.ExtismFile(t, "wasm/count_vowels.wasm")))
	write(t, filepath.Join(dir, "vowels.json"), blocks(t, "docs/other-modules.md", "json")[0])
	runSession(t, dir, strings.Join(blocks(t, "docs/other-modules.md", "console"), ""))
	ends(t, dir, false, "no-args", "pool", "set", "gofmt", "--no-args", "--arg", "-s")
}
