package pool

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/store"
)

const (
	never = math.MaxInt64
	// timerBatch is how many due timers one turn reads.
	timerBatch = 256
	// maxSleep bounds how late a timer is after the clock was set forward.
	maxSleep = time.Minute
)

// alarm wakes a container for its timers, with no instance and no goroutine meanwhile.
//
// A timer that has failed keeps its stored due time, and waits out its pause on the monotonic clock. So it holds up
// no other timer, and a clock that was ahead when it failed can't leave it waiting for the future. A new owner
// knows of no pauses, and tries it at once.
type alarm struct {
	mu       sync.Mutex
	earliest int64 // no timer is due before, in Unix nanoseconds; valid while set
	set      bool
	ringing  bool
	clock    *time.Timer
	// paused has the timers that have failed, by their due key, and ready those of them whose pause is over.
	paused map[string]*time.Timer
	ready  []string
}

// arm makes sure that the container wakes by then.
func (c *container) arm(due int64) {
	a := &c.alarm
	a.mu.Lock()
	defer a.mu.Unlock()
	if due == never || a.set && a.earliest <= due {
		return
	}
	a.earliest, a.set = due, true
	if !a.ringing {
		c.wind()
	}
}

func (c *container) wind() {
	a := &c.alarm
	if a.clock != nil {
		a.clock.Stop()
	}
	a.clock = time.AfterFunc(min(time.Unix(0, a.earliest).Sub(c.pool.runtime.Now()), maxSleep), func() { c.pool.runtime.spawn(c.ring) })
}

// retryTimer has a timer that has failed tried again after a pause.
func (c *container) retryTimer(key string, pause time.Duration) {
	a := &c.alarm
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.paused == nil {
		a.paused = map[string]*time.Timer{}
	}
	if earlier := a.paused[key]; earlier != nil {
		earlier.Stop()
	}
	a.paused[key] = time.AfterFunc(pause, func() {
		a.mu.Lock()
		a.ready = append(a.ready, key)
		ringing := a.ringing
		a.mu.Unlock()
		if !ringing {
			c.pool.runtime.spawn(c.ring)
		}
	})
}

// endPause reports whether the timer was paused.
func (a *alarm) endPause(key string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	pause := a.paused[key]
	if pause != nil {
		pause.Stop()
		delete(a.paused, key)
	}
	return pause != nil
}

func (a *alarm) isPaused(key string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.paused[key] != nil
}

// nextReady gives a timer whose pause is over. It is then no longer paused.
func (a *alarm) nextReady() (key string, found bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.ready) == 0 {
		return "", false
	}
	key, a.ready = a.ready[0], a.ready[1:]
	delete(a.paused, key)
	return key, true
}

// ring runs timers for as long as some are due or ready. One goroutine does that at a time.
func (c *container) ring() {
	a, r := &c.alarm, c.pool.runtime
	a.mu.Lock()
	mine := !a.ringing && c.pool.current.Load() != nil
	a.ringing = a.ringing || mine
	a.mu.Unlock()
	if !mine {
		return
	}
	from := int64(never)
	for failures := 0; c.keepRinging(&from); {
		var next int64
		err := c.inTurn(r.ctx, func() (err error) {
			next, err = c.fire(r.ctx, from)
			return err
		})
		if err == nil {
			from, failures = next, 0
			c.failing.forget(allTimers)
			continue
		}
		failures++
		reason := fmt.Sprintf("the timers of %s/%d can't run: %v", c.pool.name, c.number, err)
		c.failing.note(allTimers, trouble{reason: reason, last: r.Now(), pause: Backoff(failures)})
		if c.abandoned(err) || !c.pause("timers", failures, err) {
			from = never
			a.forgetPauses()
		} else {
			from = 0 // a timer that was ready may not have run, and is no longer paused
		}
	}
}

// keepRinging lowers from to any timer that was set meanwhile, and reports whether there is work now. If there is
// none, it ends the ringing and winds the clock.
func (c *container) keepRinging(from *int64) bool {
	a := &c.alarm
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.set {
		*from, a.set = min(*from, a.earliest), false
	}
	if len(a.ready) > 0 || *from <= c.pool.runtime.Now().UnixNano() {
		return true
	}
	a.ringing = false
	if *from != never {
		a.earliest, a.set = *from, true
		c.wind()
	}
	return false
}

func (a *alarm) forgetPauses() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, pause := range a.paused {
		pause.Stop()
	}
	a.paused, a.ready = nil, nil
}

// fire runs some timers that are due and some that are ready, at least one of each. It gives a time before which no
// other is due.
func (c *container) fire(ctx context.Context, from int64) (next int64, err error) {
	began := time.Now()
	next, err = c.fireDue(ctx, from, began)
	for first := true; err == nil && (first || time.Since(began) <= slice); first = false {
		key, found := c.alarm.nextReady()
		if !found {
			break
		}
		err = c.fireOne(ctx, key)
	}
	return next, err
}

func (c *container) fireDue(ctx context.Context, from int64, began time.Time) (next int64, err error) {
	now, p := c.pool.runtime.Now().UnixNano(), post{id: c.id}
	if from > now {
		return from, nil
	}
	var timers []timer
	scanErr := c.ledger.reader().Scan(p.dueKey(from, ""), store.PrefixEnd(c.id.key(partDue)), func(item store.Item) bool {
		var t timer
		t, err = decodeTimer(item)
		if !c.alarm.isPaused(item.Key) {
			timers = append(timers, t)
		}
		return err == nil && (len(timers) == 0 || timers[len(timers)-1].next <= now && len(timers) <= timerBatch)
	})
	if err := errors.Join(scanErr, err); err != nil {
		return 0, err
	}
	for i, t := range timers {
		if t.next > now || i == timerBatch || i > 0 && time.Since(began) > slice {
			return t.next, nil
		}
		if err := c.fireOne(ctx, p.dueKey(t.next, t.Name)); err != nil {
			return 0, err
		}
	}
	return never, nil
}

func timerID(name string, due int64) string { return fmt.Sprintf("%s@%d", name, due) }

// fireOne removes a timer in its callback's transaction, so that it fires once.
func (c *container) fireOne(ctx context.Context, key string) error {
	what := subject{timer: timerNameOf(key), isTimer: true}
	if failed := c.stillPausing(what, timerID(what.timer, dueOf(key))); failed != nil {
		c.retryTimer(key, failed.Pause)
		return nil
	}
	// A lifecycle callback, or the timer before, may change this one.
	if err := c.revive(ctx); err != nil {
		return err
	}
	value, found, err := c.ledger.reader().Get(key)
	if !found {
		return err
	}
	t, err := decodeTimer(store.Item{Key: key, Value: value})
	if err != nil {
		return err
	}
	if t.next > c.pool.runtime.Now().UnixNano() { // the clock has been set back since it failed
		c.arm(t.next)
		return nil
	}
	p := c.newPost()
	if err := p.cancelTimer(t.Name); err != nil {
		return err
	}
	parcel := Parcel{Callback: abi.Timer, ID: timerID(t.Name, t.Due), Input: abi.Marshal(&t.DueTimer)}
	result, err := c.try(ctx, p, parcel, t.tries, what)
	if err != nil {
		return err
	}
	if result.failed == nil {
		return c.save(ctx, p.changes)
	}
	t.tries = result.tries
	if err := p.setTimer(t); err != nil {
		return err
	}
	c.retryTimer(key, result.failed.Pause)
	return c.saveUnnoticed(ctx, p.changes)
}

// noticeTimer follows a change to a timer's due key. A timer that was failing is no longer the same one.
func (c *container) noticeTimer(change store.Change) {
	wasPaused := c.alarm.endPause(change.Key)
	if wasPaused {
		c.failing.forget(subject{timer: timerNameOf(change.Key), isTimer: true})
	}
	// If the deletion of a paused timer fails to commit, nothing else would wake the container for it.
	if wasPaused || !change.Deleted {
		c.arm(dueOf(change.Key))
	}
}
