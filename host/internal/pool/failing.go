package pool

import (
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// warningPause is the least time between two lines of one kind, for one pool, in the node's log.
	warningPause = 10 * time.Second
	// staleAfter is how long past its next attempt a failure is still shown. That attempt may never come.
	staleAfter = 30 * time.Second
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
	// since and until are on the monotonic clock, and first and last by the node's time of day.
	since, until time.Time
	first, last  time.Time
}

// failing is what a container has failed to take, and will be given again. It is in memory only, for operators to see.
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

func (f *failing) note(what subject, reason string, now time.Time, pause time.Duration) {
	t := f.get(what)
	if t.count == 0 {
		t.first = now
	}
	t.count++
	t.reason, t.last, t.until = shorten(reason, maxReasonSize), now, time.Now().Add(pause+staleAfter)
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

// each passes visit the failures that are not stale, and forgets the others.
func (f *failing) each(visit func(subject, trouble)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(f.subjects, func(_ subject, t trouble) bool { return now.After(t.until) })
	for what, t := range f.subjects {
		visit(what, t)
	}
}

// noteFailure makes a failure known that is to be followed by another try.
func (c *container) noteFailure(what subject, parcel Parcel, failure error, tries wire.Tries, pause time.Duration) tried {
	reason := fmt.Sprintf("the %s callback of %s/%d failed on %s: %v", parcel.Callback, c.pool.name, c.number, parcel.ID, failure)
	c.failing.note(what, reason, c.pool.runtime.Now(), pause)
	c.pool.warnings.failed.warn(c, "a callback has failed, and will be tried again",
		"callback", parcel.Callback.String(), "id", parcel.ID, "attempts", tries.Attempts, "error", failure)
	return tried{failed: &Failed{Reason: clip(reason), Pause: pause}, tries: tries}
}

func (c *container) noteParked(reason error) {
	c.pool.output.parked.Add(1)
	c.pool.warnings.parked.warn(c, "a message or a timer is parked as a dead letter", "error", reason)
}

// warnings is a pool's kinds of lines in the node's log.
type warnings struct{ failed, parked, heldUp, gap throttle }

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
