package sandbox

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// repeating makes a plugin of 64 MiB that runs some code for ever.
func repeating(code func(m *wt.Module) []byte) []byte {
	var m wt.Module
	m.Callback(abi.Call, wt.Forever(code(&m)))
	return m.Plugin(1024)
}

func TestEndlessGuestsTimeOut(t *testing.T) {
	const all = 64 << 20
	wasi := func(name, params string, args ...int32) []byte {
		return repeating(func(m *wt.Module) []byte { return append(wt.Call(m.WASI(name, params), args...), wt.Drop...) })
	}
	for name, wasm := range map[string][]byte{
		"loop":          wt.SpinIn(abi.Call),
		"recursion":     wt.Recursion(),
		"sleep":         wt.Sleep(time.Hour),
		"longest sleep": wt.Sleep(-1),
		"indirect recursion": plugin(func(m *wt.Module) [][]byte {
			m.Table(1)
			m.Add(wt.SectionElement, []byte{0}, wt.I32(0), wt.End, []byte{1, 0})
			deeper := slices.Concat(wt.LocalGet(0), wt.I32(1), wt.I32Sub, wt.I32(0), wt.Op(0x11, m.Type("i", ""), 0))
			return [][]byte{wt.Call(m.Func("i", "", "", wt.LocalGet(0), wt.If(deeper, deeper)), 60), wt.OK}
		}),
		"dispatch loop": repeating(func(*wt.Module) []byte {
			return wt.Loop(wt.Block(wt.LocalGet(1), wt.BrTable(0)), wt.Block(wt.I32(0), wt.LocalSet(1), wt.Br(1)))
		}),
		"memory.fill":  repeating(func(*wt.Module) []byte { return slices.Concat(wt.I32(0), wt.I32(1), wt.I32(all), wt.MemoryFill) }),
		"refused grow": repeating(func(*wt.Module) []byte { return slices.Concat(wt.I32(1), wt.MemoryGrow, wt.Drop) }),
		"random_get":   wasi("random_get", "ii", 0, all),
		"empty iovecs": wasi("fd_write", "iiii", 1, 8, maxVector, 0),
		"all iovecs":   wasi("fd_write", "iiii", 1, 0, all/8, 0),
		"poll":         wasi("poll_oneoff", "iiii", 0, 1<<20, maxVector, 2<<20),
		"huge poll":    wasi("poll_oneoff", "iiii", 0, 0, 1<<28, 0),
		"renumber":     wasi("fd_renumber", "ii", 1, 1<<30),
		"slow scans": repeating(func(m *wt.Module) []byte {
			return append(wt.Call(m.Host("state_scan"), 0, 0, 0, 0, 0, 0, 0), wt.Drop...)
		}),
	} {
		t.Run(name, func(t *testing.T) {
			in := launch(t, wasm, hasty, nil)
			began := time.Now()
			_, err := in.Invoke(abi.Call, nil, &fakeEnv{delay: 10 * time.Millisecond})
			wantError(t, err, wire.PluginTimeout, "50ms", "in call")
			// The upper bound only tells a check per operation from one per refill.
			if took := time.Since(began); took < hasty.Timeout || took > 10*time.Second {
				t.Errorf("it ended after %s", took)
			}
		})
	}
}

func TestTheEndOfItsLifetimeCutsAGuestOff(t *testing.T) {
	for name, guest := range map[string]struct {
		wasm     []byte
		callback abi.Callback
	}{
		"loop":  {wt.SpinIn(abi.Call), abi.Call},
		"sleep": {wt.Sleep(time.Hour), abi.Call},
		"fetch": {wt.FetchIn(abi.Message, "http://localhost/"), abi.Message},
	} {
		t.Run(name, func(t *testing.T) {
			lifetime, end := context.WithCancel(t.Context())
			limits := patient
			limits.Lifetime = lifetime
			limits.Grants.Fetch = func(ctx context.Context, _ abi.HTTPRequest) (abi.HTTPResponse, error) {
				<-ctx.Done()
				if !errors.Is(ctx.Err(), context.Canceled) {
					t.Errorf("the request ended with %v", ctx.Err())
				}
				return abi.HTTPResponse{}, abi.CodeFailed
			}
			in := launch(t, guest.wasm, limits, nil)
			time.AfterFunc(10*time.Millisecond, end)
			_, err := in.Invoke(guest.callback, nil, &fakeEnv{})
			wantError(t, err, wire.Unavailable, "the node is stopping")
		})
	}
}

func TestSpinInInit(t *testing.T) {
	_, err := launch(t, wt.SpinInInit(), hasty, nil).Invoke(abi.Init, nil, &fakeEnv{})
	wantError(t, err, wire.PluginTimeout, "50ms", "in init")
}

func TestSpinWhileStarting(t *testing.T) {
	var m wt.Module
	m.Export(initializeExport, wt.KindFunction, m.Func("", "", "", wt.Forever()))
	for name, wasm := range map[string][]byte{"start": wt.SpinInStart(), "_initialize": m.Plugin(1)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, err := mustCompile(t, newEngine(t, ""), wasm).Instantiate(hasty, nil)
			wantError(t, err, wire.PluginTimeout, "2s", "start-up")
		})
	}
}

func TestCrashes(t *testing.T) {
	only := func(code ...[]byte) []byte { return plugin(func(*wt.Module) [][]byte { return code }) }
	for name, c := range map[string]struct {
		wasm []byte
		code wire.Code
		want string
	}{
		"stack":          {wt.StackOverflow(), wire.PluginTrap, "stack overflow"},
		"memory":         {wt.MemoryGrowth(), wire.PluginTrap, "memory limit of 64MiB"},
		"table":          {wt.TableGrowth(), wire.PluginTrap, "unreachable"},
		"wild argument":  {wt.WildPointer(), wire.PluginTrap, "wild pointer"},
		"wild load":      {only(wt.I32(-1), wt.I32Load), wire.PluginTrap, "wild pointer"},
		"division":       {only(wt.I32(1), wt.I32(0), wt.Op(0x6d)), wire.PluginTrap, "divide by zero"},
		"exit 0":         {wt.Exit(0), wire.PluginTrap, "exited with code 0"},
		"exit 7":         {wt.Exit(7), wire.PluginTrap, "exited with code 7"},
		"unknown status": {only(wt.I32(-9)), wire.PluginTrap, "unknown status -9"},
		"logs":           {wt.LogFlood(), wire.TooLarge, "1MiB"},
		"output":         {wt.OutputFlood(), wire.TooLarge, "4MiB"},
		"panic_message": {plugin(func(m *wt.Module) [][]byte {
			m.Data(0, "index 9 of 3")
			return [][]byte{wt.Call(m.Host("panic_message"), 0, 12), wt.Unreachable}
		}), wire.PluginTrap, "index 9 of 3"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := launch(t, c.wasm, patient, nil).Invoke(abi.Call, nil, &fakeEnv{})
			wantError(t, err, c.code, c.want)
		})
	}
}

func allocatedBy(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestStackOverflowStopsBelowWazerosCeiling(t *testing.T) {
	in := launch(t, wt.StackOverflow(), patient, nil)
	var err error
	allocated := allocatedBy(func() { _, err = in.Invoke(abi.Call, nil, &fakeEnv{}) })
	wantError(t, err, wire.PluginTrap, "stack overflow")
	t.Logf("the overflow allocated %d MiB", allocated>>20)
	if allocated > 8*maxNativeStack {
		t.Error("that is as much as with no limit")
	}
}

func TestRefFuncDoesNotAllocate(t *testing.T) {
	in := launch(t, plugin(func(m *wt.Module) [][]byte {
		m.Global("r", wt.RefFunc(0))
		return [][]byte{wt.Loop(wt.RefFunc(0), wt.GlobalSet(0), wt.LocalGet(1), wt.I32(1), wt.I32Add, wt.LocalTee(1), wt.I32(1e6), wt.I32Ne, wt.BrIf(0)), wt.OK}
	}), patient, nil)
	if allocated := allocatedBy(func() { ask(t, in, "") }); allocated > 1<<20 {
		t.Errorf("a million ref.func allocated %d bytes", allocated)
	}
}

func TestEnvErrorsDoomTheCallback(t *testing.T) {
	full := wire.Errorf(wire.TooLarge, "too many writes")
	for name, after := range map[string][]byte{"succeeds": wt.OK, "traps": wt.Unreachable, "spins": wt.Forever()} {
		for code, failure := range map[abi.Code]error{abi.CodeTooLarge: full, abi.CodeFailed: errors.New("disk on fire")} {
			var log lines
			in := launch(t, plugin(func(m *wt.Module) [][]byte {
				put, logLine := m.Host("state_put"), m.Host("log")
				return [][]byte{wt.Call(put, 0, 1, 0, 1), wt.I32(int32(code)), wt.I32Ne, wt.If(wt.Call(logLine, 0, 0, 0), wt.Drop), after}
			}), Limits{Timeout: time.Hour, Memory: pageSize}, log.log)
			if _, err := in.Invoke(abi.Call, nil, &fakeEnv{err: failure}); !errors.Is(err, failure) || log != nil {
				t.Errorf("a guest that %s after %q: %v, saw another code: %t", name, failure, err, log != nil)
			}
		}
	}
	env := &fakeEnv{err: full}
	if _, err := launch(t, wt.StateFlood(), patient, nil).Invoke(abi.Call, nil, env); !errors.Is(err, full) || env.calls != 1 {
		t.Errorf("a flood of writes: %v after %d puts", err, env.calls)
	}
}

// startedEnv lets a test know that a guest has begun.
type startedEnv struct {
	fakeEnv
	started func()
}

func (e *startedEnv) Delete([]byte) error {
	e.started()
	return nil
}

func TestSpinnersLeaveRoomForOthers(t *testing.T) {
	e := newEngine(t, "")
	echo := mustInstantiate(t, mustCompile(t, e, wt.Echo()), patient, nil)
	spinner := mustCompile(t, e, plugin(func(m *wt.Module) [][]byte {
		return [][]byte{wt.Call(m.Host("state_delete"), 0, 0), wt.Drop, wt.Forever()}
	}))
	cores := runtime.GOMAXPROCS(0)
	started, ended := make(chan struct{}, cores), make(chan error, cores)
	var spinners sync.WaitGroup
	defer spinners.Wait()
	for range cores {
		in := mustInstantiate(t, spinner, Limits{Timeout: 3 * time.Second, Memory: pageSize}, nil)
		spinners.Go(func() {
			_, err := in.Invoke(abi.Call, nil, &startedEnv{started: func() { started <- struct{}{} }})
			ended <- err
		})
	}
	for range cores {
		<-started
	}
	runtime.GC()
	if body := bytes.Repeat([]byte("x"), 100); ask(t, echo, string(body)) != string(body) || len(ended) > 0 {
		t.Error("the collector and another guest had to wait for a spinner to end")
	}
	wantError(t, <-ended, wire.PluginTimeout)
}
