package client_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestAManifestNamesWhatHasNoEffect(t *testing.T) {
	path := filepath.Join(t.TempDir(), "manifest.yaml")
	const text = "wasm: [{path: a.wasm}]\nmemory: {max_var_bytes: 9}\nallowed_paths: {'ro:in': /in, out: /out}"
	testkit.Check(t, os.WriteFile(path, []byte(text), 0o600))
	manifest, err := client.ReadExtismManifest(path)
	testkit.Check(t, err)
	got := manifest.Warnings()
	if len(got) != 2 || !strings.Contains(got[0], "max_var_bytes") || !strings.Contains(got[1], `"out"`) {
		t.Errorf("got %q", got)
	}
}

func TestEveryKindOfFileRefusesATag(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file.yaml")
	for text, read := range map[string]func() (any, error){
		"config: {a: !b }":            func() (any, error) { return client.ReadPoolFile(path, client.PoolSpec{}) },
		"input: !b":                   func() (any, error) { return client.ReadJobFile(path, client.JobSpec{}) },
		"pools: [{config: {a: !b }}]": func() (any, error) { return client.ReadManifest(path) },
		"wasm: [{headers: {a: !b }}]": func() (any, error) { return client.ReadExtismManifest(path) },
	} {
		testkit.Check(t, os.WriteFile(path, []byte("x-spare: 1\n"+text), 0o600))
		if _, err := read(); !strings.Contains(fmt.Sprint(err), "line 2: YAML reads a word that starts with !") {
			t.Errorf("%s gave %v", text, err)
		}
	}
}
