package host_test

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func (n node) backup() []byte {
	stream, err := n.Backup(n.t.Context())
	testkit.Check(n.t, err)
	defer stream.Close()
	data, err := io.ReadAll(stream)
	testkit.Check(n.t, err)
	return data
}

func TestADamagedBackupIsRefusedBeforeAnythingIsWritten(t *testing.T) {
	n := start(t, host.Config{})
	n.upload("tally", wasmtest.Tally())
	n.pool("tally", client.PoolSpec{Module: "tally", Containers: 1})
	n.expect("\x03\x00\x00\x00", "tally", "m", "", "abc")
	sound, config := n.backup(), host.Config{Data: filepath.Join(t.TempDir(), "data")}
	for at := range sound {
		flipped := slices.Clone(sound)
		flipped[at] ^= 1 << (at % 8)
		for _, bad := range [][]byte{flipped, sound[:at], append(slices.Clone(sound), sound[at])} {
			if _, err := host.Restore(config, bytes.NewReader(bad)); client.CodeOf(err) != client.Invalid {
				t.Fatalf("harm at byte %d gave %v", at, err)
			}
		}
	}
	if _, err := os.Stat(config.Data); err == nil {
		t.Fatal("the folder was made")
	}
	// One that was cut short leaves this.
	_, err := host.Restore(config, bytes.NewReader(sound))
	testkit.Check(t, err)
	testkit.Check(t, os.Rename(filepath.Join(config.Data, "store"), filepath.Join(config.Data, "store.restoring")))
	if half, _ := host.New(config); !strings.Contains(half.Start(t.Context()).Error(), "run it again") {
		t.Error("a node starts on half a restore")
	}
	for _, want := range []bool{true, false} {
		if _, err := host.Restore(config, bytes.NewReader(sound)); (err == nil) != want {
			t.Fatalf("got %v", err)
		}
	}
	start(t, config).expect("\x04\x00\x00\x00", "tally", "m", "", "d")
}

func TestALoneDamagedNodeRefusesToStart(t *testing.T) {
	config := host.Config{Data: t.TempDir()}
	testkit.Check(t, start(t, config).host.Close())
	tables, _ := filepath.Glob(filepath.Join(config.Data, "store", "*.sst"))
	testkit.Check(t, os.Truncate(tables[0], 100))
	for range 2 {
		n, _ := host.New(config)
		if err := n.Start(t.Context()); err == nil || !strings.Contains(err.Error(), filepath.Base(tables[0])) || !strings.Contains(err.Error(), "meshhost restore") {
			t.Fatalf("got %v", err)
		}
	}
}

func FuzzBackup(f *testing.F) {
	f.Add([]byte("meshhost backup\n\x00\x00\x00\x0b\x28\xb5\x2f\xfd\x20\x02\x11\x00\x00{}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := host.VerifyBackup(bytes.NewReader(data)); client.CodeOf(err) != client.Invalid {
			t.Fatalf("got %v", err)
		}
	})
}
