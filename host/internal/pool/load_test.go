package pool

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/address"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// startWithoutData gives a Runtime that has a control group and no data groups.
func startWithoutData(t *testing.T) *Runtime {
	logger, machine := slog.New(slog.DiscardHandler), &control.Machine{}
	groups, err := replica.Open(replica.Config{
		Store: store.NewMemory(), Node: 1, Generation: 1, Machines: []replica.Machine{machine}, Logger: logger,
	})
	testkit.Check(t, err)
	t.Cleanup(func() { _ = groups.Close() })
	table, err := address.Open("", 1, logger)
	testkit.Check(t, err)
	engine, err := sandbox.NewEngine(sandbox.Options{})
	testkit.Check(t, err)
	r := New(Config{
		Node: 1, Control: control.Group{Group: groups.Group(0), Machine: machine}, Table: table, Groups: groups,
		Engine: engine, IdleTimeout: time.Minute, InstanceMemory: 1 << 30, Clock: time.Now, Logger: logger,
	})
	t.Cleanup(r.Close)
	testkit.Check(t, r.Refresh(t.Context()))
	return r
}

// commitPool makes a module, and a pool of the same name that has no containers.
func commitPool(t *testing.T, g control.Group, name string) {
	wasm := testkit.Variant(wasmtest.Echo(), name)
	testkit.Check(t, g.PutBlob(t.Context(), control.Digest(wasm), wasm))
	change, err := g.Catalog().AddVersion(name, control.Version{Digest: control.Digest(wasm), Size: len(wasm)})
	testkit.Check(t, err)
	change.LastPool++
	record := &control.Pool{Name: name, ID: control.PoolID{Major: change.LastPool}, Spec: wire.PoolSpec{Module: name}}
	change.Pools = map[string]*control.Pool{name: record}
	testkit.Check(t, g.Commit(t.Context(), change))
}

func TestOnePoolsCompilationHoldsUpNoOtherPool(t *testing.T) {
	r := startWithoutData(t)
	g := r.config.Control
	r.reads.Charge("greedy", maxReads/2) // so its code loads only once that is released
	commitPool(t, g, "greedy")
	for i := range 10 {
		name := fmt.Sprint("good", i)
		commitPool(t, g, name)
		_, err := r.FindPool(t.Context(), name)
		testkit.Check(t, err)
		change, err := g.Catalog().DeletePool(name)
		testkit.Check(t, err)
		testkit.Check(t, g.Commit(t.Context(), change))
		testkit.Check(t, r.RefreshPools(t.Context(), name))
		if _, err := r.Pool(name); err == nil {
			t.Errorf("%s outlived its deletion", name)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := r.FindPool(ctx, "greedy"); wire.CodeOf(err) != wire.Unavailable {
		t.Errorf("a pool that is still loading gave %v", err)
	}
	r.reads.Release("greedy", maxReads/2)
	_, err := r.FindPool(t.Context(), "greedy")
	testkit.Check(t, err)
}
