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

// Pacer is told how a guest spends its time.
type Pacer interface {
	// Computing follows each slice that it has used up.
	Computing()
	// Resting comes before it sleeps or waits for the network.
	Resting()
}

func (in *Instance) rest() {
	if in.pacer != nil {
		in.pacer.Resting()
	}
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
		if in.pacer != nil {
			in.pacer.Computing()
		}
		runtime.Gosched()
		in.lastYield = now()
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
	in.rest()
	time.Sleep(min(d, in.limit-(now()-in.began)))
	in.lastYield = now()
	in.tick()
}
