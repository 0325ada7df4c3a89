package pool

import (
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// warningPause is the least time between two lines of one kind, for one pool, in the node's log.
	warningPause = 10 * time.Second
	// staleAfter is how long past its next attempt a failure is still shown. That attempt may never come.
	staleAfter = 30 * time.Second
	// longestSleep is after how long a parcel in a longer pause comes again, to see whether that still holds.
	longestSleep = 15 * time.Second
	// maxReasonSize is where a failure's text is cut in memory.
	maxReasonSize = 1 << 10
)

// subject is what fails in a container: the first parcel of a lane, or a timer.
type subject struct {
	lane    string
	timer   string
	isTimer bool
}

// allTimers is the subject of a failure that keeps every timer from running.
var allTimers = subject{lane: "timers"}

// trouble is a run of failures of one subject.
type trouble struct {
	reason string
	count  int
	// first and last are by the node's time of day, and since and at the same moments on the monotonic clock.
	first, last time.Time
	since, at   time.Time

	// The pause after the last failure is for the parcel with that id, while the container has that release.
	pause   time.Duration
	id      string
	release *release
	// counted says that the failure was an attempt, so that the pause is time under the retry policy.
	counted bool
}

// waited gives the part of the pause that has passed.
func (t trouble) waited() time.Duration { return min(time.Since(t.at), t.pause) }

// failing is what a container has failed to take, and will be given again. It is in memory only, so a new owner
// knows of no pauses.
type failing struct {
	mu       sync.Mutex
	subjects map[subject]trouble
}

// get gives a subject's run of failures, which may be one that is about to begin.
func (f *failing) get(what subject) trouble {
	f.mu.Lock()
	defer f.mu.Unlock()
	if t, found := f.subjects[what]; found {
		return t
	}
	return trouble{since: time.Now()}
}

// note adds a failure, of which reason, last and the fields from pause on are set, to a subject's run.
func (f *failing) note(what subject, t trouble) {
	before := f.get(what)
	t.reason, t.count, t.at = shorten(t.reason, maxReasonSize), before.count+1, time.Now()
	t.first, t.since = before.first, before.since
	if before.count == 0 {
		t.first = t.last
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.subjects == nil {
		f.subjects = map[subject]trouble{}
	}
	f.subjects[what] = t
}

func (f *failing) forget(what subject) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.subjects, what)
}

func (f *failing) forgetAll() {
	f.mu.Lock()
	defer f.mu.Unlock()
	clear(f.subjects)
}

// each passes visit the failures that are not stale, and forgets the others.
func (f *failing) each(visit func(subject, trouble)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.subjects, func(_ subject, t trouble) bool { return time.Since(t.at)-t.pause > staleAfter })
	for what, t := range f.subjects {
		visit(what, t)
	}
}

// noteFailure makes a failure known that is to be followed by another try.
func (c *container) noteFailure(what subject, parcel Parcel, failure error, pause time.Duration, counted bool) *Failed {
	reason := fmt.Sprintf("the %s callback of %s/%d failed on %s: %v", parcel.Callback, c.pool.name, c.number, parcel.ID, failure)
	c.failing.note(what, trouble{
		reason: reason, last: c.pool.runtime.Now(), pause: pause, id: parcel.ID, release: c.pool.slotOf(c.number).Load(), counted: counted,
	})
	c.pool.warnings.failed.warn(c, "a callback has failed, and will be tried again", "callback", parcel.Callback.String(), "id", parcel.ID, "error", failure)
	return &Failed{Reason: shorten(reason, maxReasonSize), Pause: min(pause, longestSleep), Attempted: counted}
}

// stillPausing gives nil unless a parcel has come again before its pause is over. A new spec or version ends all pauses.
func (c *container) stillPausing(what subject, id string) *Failed {
	t := c.failing.get(what)
	left := t.pause - t.waited()
	if left <= 0 || t.id != id || t.release != c.pool.slotOf(c.number).Load() {
		return nil
	}
	return &Failed{Reason: t.reason, Pause: min(left, longestSleep), Attempted: t.counted}
}

func (c *container) noteParked(reason error) {
	c.pool.output.parked.Add(1)
	c.pool.warnings.parked.warn(c, "a message or a timer is parked as a dead letter", "error", reason)
}

// warnings is a pool's kinds of lines in the node's log.
type warnings struct{ failed, parked, heldUp, full, gap throttle }

// throttle keeps one pool from flooding the node's log with one kind of line.
type throttle struct {
	quietUntil atomic.Int64 // by Runtime.uptime
	skipped    atomic.Int64
}

func (t *throttle) warn(c *container, message string, details ...any) {
	r := c.pool.runtime
	now, until := r.uptime(), t.quietUntil.Load()
	if now < until || !t.quietUntil.CompareAndSwap(until, now+int64(warningPause)) {
		t.skipped.Add(1)
		return
	}
	details = append([]any{"pool", c.pool.name, "container", c.number}, details...)
	if skipped := t.skipped.Swap(0); skipped > 0 {
		details = append(details, "not_logged", skipped)
	}
	r.config.Logger.Warn(message, details...)
}
