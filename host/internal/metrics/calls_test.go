package metrics

import (
	"math"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// successes is what meshhost_calls_total has under the code ok.
func successes(timing wire.Timing) uint64 {
	count := timing.Count
	for _, failures := range timing.Failures {
		count -= failures
	}
	return count
}

func TestNoCountGoesDownWhileCallsFail(t *testing.T) {
	const rounds = 100_000
	var timing Timing
	var callers sync.WaitGroup
	timing.Observe(time.Millisecond, nil)
	for _, code := range []wire.Code{wire.Overloaded, wire.Invalid, wire.NotFound} {
		err := wire.Errorf(code, "it failed")
		callers.Go(func() {
			for i := range rounds {
				timing.Observe(time.Duration(i)*100*time.Microsecond, err)
			}
		})
	}
	defer callers.Wait()

	before := timing.Read()
	for before.Count < 1+3*rounds {
		now := timing.Read()
		if successes(now) != 1 {
			t.Fatalf("one call has succeeded, and the count says %d", successes(now))
		}
		if now.Seconds < before.Seconds {
			t.Fatalf("the sum went from %g to %g", before.Seconds, now.Seconds)
		}
		for i, count := range before.Buckets {
			if now.Buckets[i] < count {
				t.Fatalf("bucket %d went from %d to %d", i, count, now.Buckets[i])
			}
		}
		for code, count := range before.Failures {
			if now.Failures[code] < count {
				t.Fatalf("the count of %s went from %d to %d", code, count, now.Failures[code])
			}
		}
		before = now
	}
}

func TestBucketsHoldSuccessesAndFailures(t *testing.T) {
	var timing Timing
	timing.Observe(100*time.Microsecond, nil)
	timing.Observe(50*time.Microsecond, wire.Errorf(wire.Invalid, "it failed"))
	timing.Observe(time.Minute, wire.Errorf(wire.Invalid, "it failed"))
	got := timing.Read()
	if got.Count != 3 || got.Buckets[0] != 2 || got.Buckets[len(Bounds)] != 1 || got.Failures[wire.Invalid] != 2 {
		t.Errorf("the counts are %+v", got)
	}
	if math.Abs(got.Seconds-60.00015) > 1e-9 {
		t.Errorf("the sum is %g", got.Seconds)
	}
}

func TestTheSumOutlastsYearsOfOverlappingCalls(t *testing.T) {
	const calls, year = 8192, 365 * 24 * time.Hour
	var timing Timing
	for range calls {
		timing.Observe(10*year, nil)
	}
	if got, want := timing.Read().Seconds, calls*10*year.Seconds(); got != want {
		t.Errorf("the sum is %g, not %g", got, want)
	}
}
