package control

import (
	"bytes"
	"log/slog"
	"strconv"
	"testing"

	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestNoChangeTakesAPoolsCodeAway(t *testing.T) {
	random, c := testkit.Random(t), &Catalog{Members: []*Member{{ID: 1, Joined: 1}}, Layout: FirstLayout(3, 8)}
	for step := range 3000 {
		var change Change
		var err error
		pool := "p" + strconv.Itoa(random.IntN(3))
		switch roll := random.IntN(100); {
		case roll < 60:
			change, err = c.AddVersion("m", Version{Digest: strconv.Itoa(step)})
		case roll < 85:
			change, err = c.Rollback("m")
		case roll < 90 && c.Modules["m"] != nil:
			change, err = c.PutPool(pool, wire.PoolSpec{Module: "m@" + strconv.Itoa(c.Modules["m"].Current)})
		case roll < 92:
			change, err = c.DeletePool(pool)
		default:
			change, err = c.DeleteModule("m")
		}
		if err == nil {
			c = c.With(change)
		}
		for _, p := range c.Pools {
			if _, err := c.Resolve(p.Spec.Module); err != nil {
				t.Fatalf("step %d: %v", step, err)
			}
		}
		if m := c.Modules["m"]; m != nil && len(m.Versions) > KeptVersions+4 {
			t.Fatalf("step %d: %d versions are kept", step, len(m.Versions))
		}
	}
}

func TestCatalogAndBlobsSurviveACrash(t *testing.T) {
	open := func(db store.Store, generation uint64) Group {
		m := &Machine{}
		s, err := replica.Open(replica.Config{Store: db, Node: 1, Generation: generation, Machines: []replica.Machine{m}, Logger: slog.New(slog.DiscardHandler)})
		testkit.Check(t, err)
		t.Cleanup(func() { _ = s.Close() })
		return Group{Group: s.Group(0), Machine: m}
	}
	db := store.NewMemory()
	g := open(db, 1)
	kept, orphan := bytes.Repeat([]byte("abc"), chunkSize), bytes.Repeat([]byte("xyz"), chunkSize)
	change, err := g.Catalog().AddVersion("m", Version{Digest: Digest(kept)})
	testkit.Check(t, err)
	testkit.Check(t, g.PutBlob(t.Context(), Digest(kept), kept))
	testkit.Check(t, g.Commit(t.Context(), change))
	testkit.Check(t, g.PutBlob(t.Context(), Digest(orphan), orphan))

	g = open(db.Crash(), 2)
	if err := g.Commit(t.Context(), change); wire.CodeOf(err) != wire.Conflict {
		t.Errorf("a change planned on an old revision gave %v", err)
	}
	testkit.Check(t, g.SweepBlobs(t.Context(), func(string) bool { return true }))
	if got, err := g.Blob(Digest(kept)); !bytes.Equal(got, kept) {
		t.Errorf("the module came back with %d bytes, %v", len(got), err)
	}
	if _, err := g.Blob(Digest(orphan)); wire.CodeOf(err) != wire.NotFound {
		t.Errorf("the orphan gave %v", err)
	}
}
