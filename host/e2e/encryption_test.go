//go:build unix

package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func onDisk(t *testing.T, dir, text string) (found bool) {
	testkit.Check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		found = found || err == nil && !entry.IsDir() && strings.Contains(read(t, path), text)
		return err
	}))
	return found
}

func TestAKeyFileHidesStateAndSecrets(t *testing.T) {
	const state, secret = "a-patient's-record", "correct-horse-battery"
	dir := t.TempDir()
	write(t, filepath.Join(dir, "right.key"), "\uFEFF"+strings.Repeat("a7", 32)+"\r\n")
	write(t, filepath.Join(dir, "wrong.key"), strings.Repeat("\xa8", 32))
	for _, test := range []struct {
		data, key string
		refusals  map[string]string
	}{
		{"plain", "", map[string]string{"right.key": "it is not encrypted"}},
		{"encrypted", "right.key", map[string]string{"": "encrypted, and no key is given", "wrong.key": "encrypted with another key"}},
	} {
		serve := func(key string) []string {
			return []string{"serve", "--token", "t", "--data", test.data, "--key-file=" + key}
		}
		node := meshhost(t, dir, serve(test.key)...)
		c := connect(t, node.URL(), -1)
		call := func(method, body string) string {
			reply, err := c.Call(t.Context(), client.Call{Pool: "p", Method: method, Body: []byte(body)})
			testkit.Check(t, err)
			return string(reply.Body)
		}
		_, err := c.PutModule(t.Context(), "probe", testkit.Probe(t))
		testkit.Check(t, err)
		_, err = c.PutPool(t.Context(), "p", client.PoolSpec{Module: "probe", Allow: client.Allow{Secrets: map[string]string{"password": secret}}})
		testkit.Check(t, err)
		call("put", "k="+state)
		node.Crash()
		for _, text := range []string{state, secret} {
			if found := onDisk(t, filepath.Join(dir, test.data), text); found != (test.key == "") {
				t.Errorf("%q is in the %s folder's bytes: %v", text, test.data, found)
			}
		}
		for key, cause := range test.refusals {
			ends(t, dir, false, cause, serve(key)...)
		}
		node = meshhost(t, dir, serve(test.key)...)
		c = connect(t, node.URL(), -1)
		if value, context := call("read", "k"), call("context", "password"); value != state || !strings.HasSuffix(context, secret) {
			t.Errorf("after kill -9 the %s node has %q and %q", test.data, value, context)
		}
		node.Crash()
	}
}

func TestABadKeyFileMakesNoDataFolder(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "etc", "short.key"), "a7a7\n")
	write(t, filepath.Join(dir, "etc", "node.yaml"), "key_file: short.key\n")
	ends(t, dir, false, "key_file: etc/short.key holds 2 bytes in hex", "serve", "--config", "etc/node.yaml")
	ends(t, dir, false, "key_file: open missing.key: no such file", "serve", "--key-file", "missing.key")
	if _, err := os.Stat(filepath.Join(dir, "meshhost-data")); err == nil {
		t.Error("a data folder was made")
	}
}
