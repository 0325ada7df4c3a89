package sandbox

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/meshhost/meshhost/abi"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestInvoke(t *testing.T) {
	m := mustCompile(t, newEngine(t, ""), wt.Echo())
	in := mustInstantiate(t, m, patient, nil)
	first, err := in.Invoke(abi.Call, []byte("first"), &fakeEnv{})
	largest := strings.Repeat("x", abi.MaxOutputSize)
	if ask(t, in, largest) != largest || string(first.Output) != "first" || err != nil {
		t.Errorf("the first output became %q, %v", first.Output, err)
	}
	if result, err := in.Invoke(abi.Timer, nil, &fakeEnv{}); result.Status != abi.StatusUnhandled || err != nil {
		t.Errorf("a missing callback gave %d, %v", result.Status, err)
	}
	input, env := []byte("body"), &fakeEnv{}
	if n := testing.AllocsPerRun(100, func() { _, _ = in.Invoke(abi.Call, input, env) }); n > 1 && in.shared.key.engine == Wazero {
		t.Errorf("a call makes %v allocations, and needs only its output", n)
	}
	in.Close()
	_, err = in.Invoke(abi.Call, nil, env)
	wantError(t, err, wire.Internal, "closed")
}

func TestMemoryGrowsToItsLimit(t *testing.T) {
	var m wt.Module
	last := wt.I32(3*pageSize - 4)
	m.Callback(abi.Call, wt.Loop(wt.I32(1), wt.MemoryGrow, wt.I32(-1), wt.I32Ne, wt.BrIf(0)), last, last, wt.I32Store, wt.OK)
	in := launch(t, m.Plugin(0), Limits{Timeout: patient.Timeout, Memory: 3*pageSize + 100}, nil)
	if ask(t, in, ""); in.MemorySize() != 3*pageSize {
		t.Errorf("memory has %d bytes", in.MemorySize())
	}
	if in.Close(); in.MemorySize() != 0 {
		t.Error("a closed instance has memory")
	}
}

func TestCodeIsSharedUntilItsLastUserCloses(t *testing.T) {
	e := newEngine(t, "")
	modules, errs := make([]*Module, 8), make([]error, 8)
	var group sync.WaitGroup
	for i := range modules {
		group.Go(func() { modules[i], errs[i] = e.Compile(t.Context(), wt.Echo(), "") })
	}
	if group.Wait(); errors.Join(errs...) != nil {
		t.Fatal(errs)
	}
	for _, m := range modules[1:] {
		if m.shared != modules[0].shared {
			t.Error("the same bytes were compiled twice")
		}
		m.Close()
		m.Close()
	}
	in := mustInstantiate(t, modules[0], patient, nil)
	modules[0].Close()
	if ask(t, in, "alive") != "alive" {
		t.Error("the instance lost its code")
	}
	in.Close()
	if len(e.shared) != 0 {
		t.Error("the code outlived its users")
	}
	_, err := modules[0].Instantiate(patient, nil)
	wantError(t, err, wire.Unavailable, "closed")
}

func TestAWaitingCompilationBlocksNothing(t *testing.T) {
	e := newEngine(t, "")
	mustCompile(t, e, wt.Echo())
	e.slots.Charge("others", compileSlots())
	ctx, cancel := context.WithTimeout(t.Context(), hasty.Timeout)
	defer cancel()
	if _, err := e.Compile(ctx, wt.Recursion(), ""); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with no slot free: %v", err)
	}
	if ask(t, mustInstantiate(t, mustCompile(t, e, wt.Echo()), patient, nil), "x") != "x" {
		t.Error("a loaded module did not answer")
	}
	e.slots.Release("others", 1)
	if err := e.Close(); err != nil || len(e.shared) != 1 {
		t.Errorf("%d modules are left, %v", len(e.shared), err)
	}
	_, err := e.Compile(t.Context(), wt.Echo(), "")
	wantError(t, err, wire.Unavailable, "closed")
}

func TestOneModuleLeavesCompileSlotsToOthers(t *testing.T) {
	e := newEngine(t, "")
	held := int64(0)
	for e.slots.TryTake("greedy", 1) { // compilations that go on and on
		held++
	}
	defer e.slots.Release("greedy", held)
	ctx, cancel := context.WithTimeout(ForModule(t.Context(), "greedy"), hasty.Timeout)
	defer cancel()
	if _, err := e.Compile(ctx, wt.Recursion(), ""); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("past the module's share: %v", err)
	}
	for rounds := range int32(5) {
		m, err := e.Compile(ForModule(t.Context(), "good"), wt.Busy(rounds), "")
		if err != nil {
			t.Fatal(err)
		}
		m.Close()
	}
}

func BenchmarkInvoke(b *testing.B) {
	in := launch(b, wt.Echo(), patient, nil)
	input, env := []byte("body"), &fakeEnv{}
	b.ReportAllocs()
	for b.Loop() {
		if _, err := in.Invoke(abi.Call, input, env); err != nil {
			b.Fatal(err)
		}
	}
}
