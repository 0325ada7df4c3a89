package metrics

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Bounds are the upper ends of a Timing's buckets, in seconds. One more bucket takes the rest.
var Bounds = [...]float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10}

// Timing counts things that take time, and their failures by code. The zero value is ready.
type Timing struct {
	buckets [len(Bounds) + 1]atomic.Uint64
	total   atomic.Int64

	mu       sync.Mutex
	failures map[wire.Code]uint64
}

// Observe counts one.
func (t *Timing) Observe(took time.Duration, err error) {
	bucket, _ := slices.BinarySearch(Bounds[:], took.Seconds())
	t.buckets[bucket].Add(1)
	if t.total.Add(int64(took)); err != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.failures == nil {
			t.failures = map[wire.Code]uint64{}
		}
		t.failures[wire.CodeOf(err)]++
	}
}

// Read gives the counts so far.
func (t *Timing) Read() wire.Timing {
	out := wire.Timing{Failures: map[wire.Code]uint64{}}
	t.mu.Lock()
	for code, count := range t.failures { // first, so that they never outnumber Count
		out.Failures[code] = count
	}
	t.mu.Unlock()
	for i := range t.buckets {
		out.Buckets = append(out.Buckets, t.buckets[i].Load())
		out.Count += out.Buckets[i]
	}
	out.Seconds = time.Duration(t.total.Load()).Seconds()
	return out
}
