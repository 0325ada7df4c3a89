package loadgen

import (
	"math"
	"math/bits"
	"sync/atomic"
	"time"
)

// precision is the bits of a duration that are kept after its first.
const precision = 7

// Histogram counts durations in a fixed 57 KiB, to within 1%. It is safe for concurrent use.
type Histogram struct {
	buckets [(64 - precision) << precision]atomic.Int64
	max     atomic.Int64
}

// Add counts a duration, which is not negative.
func (h *Histogram) Add(d time.Duration) {
	shift := max(bits.Len64(uint64(d))-precision-1, 0)
	h.buckets[shift<<precision+int(d>>shift)].Add(1)
	for old := h.max.Load(); int64(d) > old && !h.max.CompareAndSwap(old, int64(d)); {
		old = h.max.Load()
	}
}

// Quantile gives a duration that this share of those counted did not pass: for 1, exactly
// the longest. With none counted it is 0.
func (h *Histogram) Quantile(share float64) time.Duration {
	var total int64
	for i := range h.buckets {
		total += h.buckets[i].Load()
	}
	rank := int64(math.Ceil(share * float64(total)))
	for i := range h.buckets {
		if rank -= h.buckets[i].Load(); rank <= 0 {
			shift := max(i>>precision-1, 0)
			return time.Duration(min(int64(i-shift<<precision+1)<<shift-1, h.max.Load()))
		}
	}
	return time.Duration(h.max.Load())
}
