package address

import (
	"bytes"
	"encoding/hex"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

var id = control.PoolID{Major: 7}

func catalogOf(addresses []control.Address) func() *control.Catalog {
	return func() *control.Catalog {
		return &control.Catalog{Pools: map[string]*control.Pool{"p": {ID: id, Containers: slices.Clone(addresses)}}}
	}
}

func TestRecordLayout(t *testing.T) {
	got := hex.EncodeToString(encode([]Record{{Time: time.Unix(0, 0x0102), Pool: control.PoolID{Major: 3, Minor: 4}, Container: 5, Old: 6, New: 7}}))
	if want := "0201000000000000" + "03000000" + "04000000" + "05000000" + "06000000" + "07000000"; got != want {
		t.Errorf("got %s", got)
	}
}

func TestAStartKnowsItsRoutesWhateverACrashLeft(t *testing.T) {
	dir, random := t.TempDir(), testkit.Random(t)
	path := filepath.Join(dir, "domain_table.7.0.1.bin")
	addresses := slices.Repeat([]control.Address{{Node: 1, Epoch: 1}}, 50)
	sameNode := func(a, b control.Address) bool { return a.Node == b.Node }
	for round := range 60 {
		table, err := Open(dir, 1, slog.New(slog.DiscardHandler))
		testkit.Check(t, err)
		for range 1 + random.IntN(12) {
			for i := range addresses {
				addresses[i].Node, addresses[i].Epoch = 1+random.Uint64N(3), addresses[i].Epoch+1
			}
			table.Update(catalogOf(addresses))
		}
		again, err := Open(dir, 1, slog.New(slog.DiscardHandler))
		data, _ := os.ReadFile(path)
		if err != nil || !slices.EqualFunc(again.Routes().Pools[id], addresses, sameNode) || len(data) > (3*len(addresses)+spareRecords)*RecordSize {
			t.Fatalf("round %d: %d bytes replay to %v, not %v (%v)", round, len(data), again.Routes().Pools[id], addresses, err)
		}
		if round > 40 && round%2 == 0 {
			data[random.IntN(len(data))] ^= 1 << random.IntN(8)
		} else if round > 40 {
			data = data[:random.IntN(len(data))]
		}
		testkit.Check(t, os.WriteFile(path, data, 0o600))
	}
}

func TestADeletedPoolTakesItsFileAlong(t *testing.T) {
	dir := t.TempDir()
	table, err := Open(dir, 1, slog.New(slog.DiscardHandler))
	testkit.Check(t, err)
	table.Update(catalogOf([]control.Address{{Node: 1, Epoch: 1}}))
	routes := table.Routes()
	table.Update(func() *control.Catalog { return &control.Catalog{} })
	<-routes.Replaced
	if files, _ := List(dir); len(files) != 0 {
		t.Errorf("%v is left", files)
	}
}

func FuzzReplay(f *testing.F) {
	f.Add(encode([]Record{{Pool: id, New: 1}, {Pool: id, Old: 1, New: 2}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		records, torn := decode(data)
		if !bytes.Equal(encode(records), data[:len(data)-torn]) {
			t.Error("the records came back changed")
		}
		if owners, _ := replay(id, records); slices.ContainsFunc(owners, func(a control.Address) bool { return a.Node == 0 }) {
			t.Errorf("a container has no owner in %v", owners)
		}
	})
}
