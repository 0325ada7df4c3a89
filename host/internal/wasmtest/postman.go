package wasmtest

import (
	"slices"
	"time"

	"github.com/meshhost/meshhost/abi"
)

// The first byte of a call to a Postman says what it does with the rest.
const (
	// PostSend sends an Outgoing, and PostPublish publishes a Publication.
	PostSend    = 's'
	PostPublish = 'p'
	// PostTimer takes a time in 8 little-endian bytes and a label, which is the timer's name and payload.
	PostTimer = 't'
	// PostCure makes the container take everything from then on.
	PostCure = 'c'
)

// LabelSize is how many bytes at the end of a message's body, or of a timer's payload, are its label.
const LabelSize = 12

// The last byte of a label says how a Postman takes it until it is cured.
const (
	TakesAtOnce  = '.'
	TakesSlowly  = '~' // after SlowTake
	FailsAtTimes = '?' // one time in two
	FailsAlways  = '!'
	FailsForGood = '#'
	// AsksToWait fails with a RetryAfter of AskedWait.
	AsksToWait = '@'
)

// The times of TakesSlowly and AsksToWait.
const (
	SlowTake  = 400 * time.Millisecond
	AskedWait = 40 * time.Second
)

// Postman sends, publishes and sets timers, and takes messages and timers as their labels say. Each that it takes
// leaves a key: the number of those before it in 4 little-endian bytes, and its label. A call that the host refuses
// with a code fails.
func Postman() []byte {
	const (
		// The places in memory. A mark is the count and then the label.
		subscription, event, cured, coin, count, label, reason, later, input = 0, 64, 132, 136, 140, 144, 160, 192, 1024
		failure                                                              = "it is sick"
	)
	var m Module
	read, write, get, put := m.Host("input_read"), m.Host("output_write"), m.Host("state_get"), m.Host("state_put")
	send, publish, set, random := m.Host("send"), m.Host("publish"), m.Host("timer_set"), m.Host("random_fill")
	poll := m.WASI("poll_oneoff", "iiii")
	retryAfter := abi.Marshal(&abi.RetryAfter{Delay: int64(AskedWait), Message: failure})
	m.Data(cured, "c")
	m.Data(reason, failure)
	m.Data(later, string(retryAfter))

	readInput := slices.Concat(I32(input), LocalGet(0), Call(read), Drop)
	when := func(at int32, is byte, body ...[]byte) []byte {
		return slices.Concat(I32(at), I32Load8, I32(int32(is)), I32Eq, If(body...))
	}
	fail := func(status abi.Status) []byte {
		return slices.Concat(Call(write, reason, int32(len(failure))), Drop, I32(int32(status)), Return)
	}
	const kind = label + LabelSize - 1
	misbehave := slices.Concat(
		when(kind, TakesSlowly, I32(subscription+24), I64(int64(SlowTake)), I64Store, Call(poll, subscription, event, 1, event+64), Drop),
		when(kind, FailsAtTimes, Call(random, coin, 1), Drop, I32(coin), I32Load, I32(1), I32And, If(fail(abi.StatusError))),
		when(kind, FailsAlways, fail(abi.StatusError)),
		when(kind, FailsForGood, fail(abi.StatusPermanent)),
		when(kind, AsksToWait, Call(write, later, int32(len(retryAfter))), Drop, I32(int32(abi.StatusRetryAfter)), Return))
	take := slices.Concat(readInput,
		I32(label), LocalGet(0), I32(input-LabelSize), I32Add, I32(LabelSize), MemoryCopy,
		Call(get, cured, 1, 0, 0), If(misbehave), // a key that is there and empty gives 0
		I32(count), I32(0), I32Store, Call(get, 0, 0, count, 4), Drop,
		Call(put, count, 4+LabelSize, 0, 0), Drop,
		I32(count), I32(count), I32Load, I32(1), I32Add, I32Store, Call(put, 0, 0, count, 4))
	m.Callback(abi.Message, take)
	m.Callback(abi.Timer, take)

	rest := slices.Concat(I32(input+1), LocalGet(0), I32(1), I32Sub)
	failIfRefused := slices.Concat(I32(0), I32Ne, Return)
	timerLabel := slices.Concat(I32(input+9), I32(LabelSize))
	m.Callback(abi.Call, readInput,
		when(input, PostSend, rest, Call(send), failIfRefused),
		when(input, PostPublish, rest, Call(publish), failIfRefused),
		when(input, PostTimer, timerLabel, I32(input+1), I64Load, timerLabel, Call(set), failIfRefused),
		Call(put, cured, 1, 0, 0))
	return m.Plugin(18) // which holds the largest message
}
