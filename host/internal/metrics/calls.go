package metrics

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Bounds are the upper ends of a Timing's buckets, in seconds. One more bucket takes the rest.
var Bounds = [...]float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10}

// Timing counts things that take time, and their failures by code. The zero value is ready.
//
// Readers take the successes to be the count less the failures, and Prometheus takes a counter that goes down for a
// restart. So a failure enters its bucket and its code's count in one step, under mu. A success takes no lock.
type Timing struct {
	succeeded [len(Bounds) + 1]atomic.Uint64
	// microseconds is the sum of all times. In nanoseconds, 8,192 calls at a time would overflow it within weeks.
	microseconds atomic.Uint64

	mu       sync.Mutex
	failed   [len(Bounds) + 1]uint64
	failures map[wire.Code]uint64
}

// Observe counts one.
func (t *Timing) Observe(took time.Duration, err error) {
	bucket, _ := slices.BinarySearch(Bounds[:], took.Seconds())
	t.microseconds.Add(uint64((took + time.Microsecond/2) / time.Microsecond))
	if err == nil {
		t.succeeded[bucket].Add(1)
		return
	}
	code := wire.CodeOf(err)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.failures == nil {
		t.failures = map[wire.Code]uint64{}
	}
	t.failed[bucket]++
	t.failures[code]++
}

// Read gives the counts so far.
func (t *Timing) Read() wire.Timing {
	out := wire.Timing{Failures: map[wire.Code]uint64{}}
	t.mu.Lock()
	maps.Copy(out.Failures, t.failures)
	out.Buckets = slices.Clone(t.failed[:])
	t.mu.Unlock()
	for i := range out.Buckets {
		out.Buckets[i] += t.succeeded[i].Load()
		out.Count += out.Buckets[i]
	}
	out.Seconds = float64(t.microseconds.Load()) / 1e6
	return out
}
