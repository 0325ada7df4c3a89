package wasmtest

import (
	"bytes"
	"slices"
	"time"

	"github.com/meshhost/meshhost/abi"
)

// OK is the last instruction of a callback that succeeds.
var OK = I32(int32(abi.StatusOK))

// call finishes a plugin of one page whose call callback has the given body.
func (m *Module) call(body ...[]byte) []byte {
	m.Callback(abi.Call, body...)
	return m.Plugin(1)
}

// Echo is a valid plugin that answers every method with the call's body.
func Echo() []byte {
	var m Module
	read, write := m.Host("input_read"), m.Host("output_write")
	m.Callback(abi.Call, I32(0), LocalGet(0), Call(read), Drop, I32(0), LocalGet(0), Call(write))
	return m.Plugin(abi.MaxInputSize >> 16)
}

// UnknownImport imports env.launch_missiles.
func UnknownImport() []byte {
	var m Module
	m.Import("env", "launch_missiles", "", "")
	return m.call(OK)
}

// NewerABI declares the next minor version of the ABI.
func NewerABI() []byte {
	var m Module
	m.Memory(1)
	m.Version(abi.Version{Major: abi.Major, Minor: abi.Minor + 1})
	return m.Bytes()
}

// Component is an empty component-model binary.
func Component() []byte { return []byte("\x00asm\x0d\x00\x01\x00") }

// Truncated is Echo without its last bytes.
func Truncated() []byte {
	wasm := Echo()
	return wasm[:len(wasm)-3]
}

// Command exports _start and no _initialize, like a Go build without -buildmode=c-shared.
func Command() []byte {
	var m Module
	m.Export("_start", KindFunction, m.Func("", "", ""))
	return m.call(OK)
}

// SpinInStart loops for ever in its start function.
func SpinInStart() []byte {
	var m Module
	m.Start(m.Func("", "", "", Forever()))
	return m.call(OK)
}

// SpinIn loops for ever in one callback. Unless that is abi.Call, calls succeed.
func SpinIn(cb abi.Callback) []byte {
	var m Module
	m.Callback(cb, Forever())
	if cb == abi.Call {
		return m.Plugin(1)
	}
	return m.call(OK)
}

// SpinInInit loops for ever in meshhost_init.
func SpinInInit() []byte { return SpinIn(abi.Init) }

// Busy goes round a loop so many times in each call.
func Busy(rounds int32) []byte {
	return new(Module).call(I32(rounds), LocalSet(0), Loop(LocalGet(0), I32(1), I32Sub, LocalTee(0), BrIf(0)), OK)
}

// Recursion makes 2^60 calls with no loop and a shallow stack.
func Recursion() []byte {
	var m Module
	deeper := slices.Concat(LocalGet(0), I32(1), I32Sub, Call(m.Next()))
	fork := m.Func("i", "", "", LocalGet(0), If(deeper, deeper))
	return m.call(Call(fork, 60), OK)
}

// StackOverflow recurses without end.
func StackOverflow() []byte {
	var m Module
	dive := m.Func("", "", "", Call(m.Next()))
	return m.call(Call(dive), OK)
}

// Sleep sleeps for d in each call.
func Sleep(d time.Duration) []byte {
	var m Module
	poll := m.WASI("poll_oneoff", "iiii")
	return m.call(I32(24), I64(int64(d)), I64Store, Call(poll, 0, 64, 1, 128))
}

// MemoryGrowth grows its memory until it is refused, and then traps.
func MemoryGrowth() []byte {
	return new(Module).call(Loop(I32(16), MemoryGrow, I32(-1), I32Ne, BrIf(0)), Unreachable)
}

// TableGrowth grows a table until it is refused, and then traps.
func TableGrowth() []byte {
	var m Module
	return m.call(Loop(NullFunc, I32(4096), TableGrow(m.Table(0)), I32(-1), I32Ne, BrIf(0)), Unreachable)
}

// WildPointer passes output_write a range outside its memory.
func WildPointer() []byte {
	var m Module
	return m.call(Call(m.Host("output_write"), -16, 32))
}

// Exit calls proc_exit.
func Exit(code int32) []byte {
	var m Module
	return m.call(Call(m.Import("wasi_snapshot_preview1", "proc_exit", "i", ""), code), OK)
}

// LogFlood logs without end.
func LogFlood() []byte {
	var m Module
	m.Data(0, string(bytes.Repeat([]byte("flood "), 100)))
	return m.call(Forever(Call(m.Host("log"), int32(abi.LevelInfo), 0, 600), Drop))
}

// OutputFlood writes output without end.
func OutputFlood() []byte {
	var m Module
	return m.call(Forever(Call(m.Host("output_write"), 0, 1<<16), Drop))
}

// StateFlood puts new keys without end.
func StateFlood() []byte {
	var m Module
	put := m.Host("state_put")
	return m.call(Forever(I32(0), I32(0), I32Load, I32(1), I32Add, I32Store, Call(put, 0, 4, 0, 1024), Drop))
}

// Tally adds the length of the body to its container's count, and replies with the
// count in 4 little-endian bytes. An empty body writes nothing.
func Tally() []byte {
	var m Module
	get, put, write := m.Host("state_get"), m.Host("state_put"), m.Host("output_write")
	return m.call(I32(0), I32(0), I32Store, Call(get, 0, 0, 0, 4), Drop,
		LocalGet(0), If(I32(0), I32(0), I32Load, LocalGet(0), I32Add, I32Store, Call(put, 0, 0, 0, 4), Drop),
		Call(write, 0, 4))
}

// Marker leaves a key for each callback that commits: the callback's number in a byte, 8
// random bytes, and its input. The body of a call is a time and then an Outgoing, and
// the call also sends that, and sets a timer of that name for then.
func Marker() []byte {
	const input, record = 9, 17
	var m Module
	read, random, put, send, set := m.Host("input_read"), m.Host("random_fill"), m.Host("state_put"), m.Host("send"), m.Host("timer_set")
	mark := func(cb abi.Callback) []byte {
		return slices.Concat(I32(0), I32(int32(cb)), I32Store, Call(random, 1, 8), Drop, I32(input), LocalGet(0), Call(read), Drop,
			I32(0), LocalGet(0), I32(input), I32Add, Call(put, 0, 0))
	}
	for _, cb := range []abi.Callback{abi.Message, abi.Timer, abi.Job} {
		m.Callback(cb, mark(cb))
	}
	outgoing := slices.Concat(I32(record), LocalGet(0), I32(8), I32Sub)
	return m.call(mark(abi.Call), outgoing, Call(send), I32Add, outgoing, I32(input), I64Load, Call(set, 0, 0), I32Add)
}
