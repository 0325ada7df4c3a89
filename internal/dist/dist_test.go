package main

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io/fs"
	"strings"
	"testing"
)

// The tar.gz is unpacked and run in host/e2e.
func TestZip(t *testing.T) {
	packed, err := packZip("top", []file{{"meshhost.exe", 0o755, []byte("program")}, {"completions/meshhost.ps1", 0o644, []byte("script")}})
	if err != nil {
		t.Fatal(err)
	}
	archive, err := zip.NewReader(bytes.NewReader(packed), int64(len(packed)))
	if err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{"top/meshhost.exe": "program", "top/completions/meshhost.ps1": "script"} {
		if got, err := fs.ReadFile(archive, path); string(got) != want {
			t.Errorf("%s holds %q, %v", path, got, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for want, err := range map[string]error{
		"is not one of":  run(t.TempDir(), "v1", []string{"linux"}),
		"the version is": run(t.TempDir(), "release/1", nil),
		"top of a clone": run(t.TempDir(), "v1", nil),
	} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
