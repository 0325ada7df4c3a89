package sandbox

import (
	"runtime"
	"time"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
)

// timeSlice is how long a guest runs before other goroutines get its core. Go
// cannot preempt compiled wasm, so without this a spinning guest on every core
// would stall the node.
const timeSlice = time.Millisecond

// Pacer is told how a guest spends its time, and of the size of its memory. It may hold the guest back.
type Pacer interface {
	// Computing follows each slice that it has used up.
	Computing(memory int64)
	// Resting comes before it sleeps or waits for the network, and Resuming after.
	Resting(memory int64)
	Resuming()
}

// rest runs a wait for which the guest needs no core.
func (in *Instance) rest(wait func()) {
	if in.pacer != nil {
		in.pacer.Resting(in.MemorySize())
	}
	wait()
	if in.pacer != nil {
		in.pacer.Resuming()
	}
	in.abortIfCutOff()
	in.lastYield = now()
	in.tick()
}

var processStart = time.Now()

// now reads the monotonic clock alone, which is cheaper than time.Now.
func now() time.Duration { return time.Since(processStart) }

// tick ends a guest that is out of time, and yields if its slice is used up.
func (in *Instance) tick() {
	t := now()
	if t-in.began >= in.limit {
		in.abort(errTimeout)
	}
	if t-in.lastYield >= timeSlice {
		in.abortIfCutOff()
		if in.pacer != nil {
			in.pacer.Computing(in.MemorySize())
		}
		runtime.Gosched()
		in.lastYield = now()
	}
}

func (in *Instance) abortIfCutOff() {
	if in.lifetime.Err() != nil {
		in.abort(errCutOff)
	}
}

// refill is called by metered code whose fuel has run out.
func (in *Instance) refill(arguments) int64 {
	if in.native.overflowed() {
		in.doom(errStackOverflow)
	}
	in.abortIfDoomed()
	return meter.Fuel
}

// sleep waits for d, or until the deadline and then ends the guest.
func (in *Instance) sleep(d time.Duration) {
	in.abortIfDoomed()
	in.rest(func() {
		select {
		case <-time.After(min(d, in.limit-(now()-in.began))):
		case <-in.lifetime.Done():
		}
	})
}
