package scheduler

import (
	"cmp"
	"strings"

	"github.com/meshhost/meshhost/host/internal/fair"
)

// The run slots are shared by pool, and the built-in jobs count as one more pool, named "". A due job whose
// pool is at its share joins that pool's queue, and the scan of the due index goes on behind it.
//
// A node of peer protocol 1 may own the container in between, and knows nothing of the queues. So a job that
// waits also keeps its entry in the due index, where such a node finds it, and everything here can be
// rebuilt from the records that both releases keep.

// slots is the part of the tally that shares the run slots. A node of protocol 1 drops it when it saves the tally.
type slots struct {
	// Held counts the runs under way, by pool.
	Held map[string]int
	// Queues has, for each pool whose jobs wait, a place before which its queue has only deleted keys.
	Queues map[string]string
	// Unseen is where the scan of the due index goes on. Every job before it is in its pool's queue.
	Unseen string
}

// rebuildSlots counts the runs, finds the queues, and has the due index scanned again.
func (b *book) rebuildSlots() {
	b.Slots = &slots{Held: map[string]int{}, Queues: map[string]string{}, Unseen: b.Front}
	b.Scan(runPrefix, "", func(_ string, value []byte) bool {
		var r run
		b.Decode(value, &r)
		b.Slots.Held[r.Call.Pool]++
		return true
	})
	for key, found := b.firstKey(queuePrefix, ""); found; {
		pool, place, _ := strings.Cut(key, "/")
		b.Slots.Queues[pool] = place
		key, found = b.firstKey(queuePrefix, pool+"/\xff")
	}
}

// firstKey gives the first key with a prefix, without it, from start on.
func (b *book) firstKey(prefix, start string) (first string, found bool) {
	b.Scan(prefix, start, func(key string, _ []byte) bool {
		first, found = key, true
		return false
	})
	return first, found
}

// hasSlot reports whether a pool may start another run.
func (b *book) hasSlot(pool string) bool {
	return fair.Admits(int64(b.Slots.Held[pool]), 1, int64(maxRunning-b.Running))
}

func (b *book) takeSlot(pool string) {
	b.Running++
	b.Slots.Held[pool]++
}

func (b *book) freeSlot(pool string) {
	b.Running--
	b.Slots.Held[pool]--
	if b.Slots.Held[pool] == 0 {
		delete(b.Slots.Held, pool)
	}
}

func queueOf(pool string) string { return queuePrefix + pool + "/" }

func (b *book) enqueue(j *job) {
	pool, place := j.Spec.Pool, j.place()
	b.Put(queueOf(pool)+place, nil)
	if front, exists := b.Slots.Queues[pool]; !exists || place < front {
		b.Slots.Queues[pool] = place
	}
}

// dequeue takes a job out of its pool's queue, if it is there.
func (b *book) dequeue(j *job) {
	if _, exists := b.Slots.Queues[j.Spec.Pool]; exists {
		b.Delete(queueOf(j.Spec.Pool) + j.place())
	}
}

// rescanFrom has the next scan of the due index start no later than a place.
func (b *book) rescanFrom(place string) {
	b.Front = min(b.Front, place)
	b.Slots.Unseen = min(b.Slots.Unseen, place)
}

// nextQueue picks, among the pools that wait and have a slot, the one with the fewest runs and then the oldest job.
func (b *book) nextQueue() (next string, found bool) {
	held, queues := b.Slots.Held, b.Slots.Queues
	for pool, front := range queues {
		if !b.hasSlot(pool) {
			continue
		}
		if !found || cmp.Or(cmp.Compare(held[pool], held[next]), cmp.Compare(front, queues[next])) < 0 {
			next, found = pool, true
		}
	}
	return next, found
}

// popQueue takes the first entry out of a pool's queue. It gives nil if there is none, or if its job is no longer due.
func (b *book) popQueue(pool string) *job {
	place, found := b.firstKey(queueOf(pool), b.Slots.Queues[pool])
	if !found {
		delete(b.Slots.Queues, pool)
		return nil
	}
	b.Delete(queueOf(pool) + place)
	b.Slots.Queues[pool] = place
	j := b.job(nameAt(place))
	if j == nil || j.place() != place { // a node of protocol 1 has fired or changed it
		return nil
	}
	if j.Due.After(b.Now) { // the clock has gone back
		b.rescanFrom(place)
		return nil
	}
	return j
}

// advanceFront moves Front up to the first job that waits or is yet to be seen.
func (b *book) advanceFront() {
	b.Front = b.Slots.Unseen
	for _, front := range b.Slots.Queues {
		b.Front = min(b.Front, front)
	}
}
