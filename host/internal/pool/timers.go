package pool

import (
	"cmp"
	"context"
	"fmt"
	"math"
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
	// maxRetryLag bounds how long after its due time a failed timer is stored as due again. A timer
	// can only be later than that if it is overdue or the clock is ahead, and then it must not wait for the future.
	maxRetryLag = time.Minute
)

// alarm wakes a container for its timers, with no instance and no goroutine meanwhile.
type alarm struct {
	earliest int64 // no timer is due before, in Unix nanoseconds; valid while set
	set      bool
	ringing  bool
	clock    *time.Timer
	// lateFailures is the most attempts among the timers whose backoff maxRetryLag has cut short.
	// ring, which alone uses it, then waits out that backoff itself.
	lateFailures int
}

// arm makes sure that the container wakes by then.
func (c *container) arm(due int64) {
	c.choresMu.Lock()
	defer c.choresMu.Unlock()
	a := &c.alarm
	if due == never || a.set && a.earliest <= due {
		return
	}
	if a.earliest, a.set = due, true; !a.ringing {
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

func (c *container) ring() {
	a := &c.alarm
	c.choresMu.Lock()
	from, mine := a.earliest, a.set && !a.ringing && c.pool.current.Load() != nil
	if mine {
		a.set, a.ringing = false, true
	}
	c.choresMu.Unlock()
	if !mine {
		return
	}
	for failures := 0; from <= c.pool.runtime.Now().UnixNano(); {
		var next int64
		err := c.inTurn(c.pool.runtime.ctx, func() (err error) {
			next, err = c.fire(c.pool.runtime.ctx, from)
			return err
		})
		if err == nil {
			from, failures = next, 0
		} else if failures++; c.abandoned(err) || !c.pause("timers", failures, err) {
			from = never
		}
		if a.lateFailures > 0 && !c.pause("timers", a.lateFailures, nil) {
			from = never
		}
		a.lateFailures = 0
		c.choresMu.Lock()
		if a.set { // by a timer that was set meanwhile
			from, a.set = min(from, a.earliest), false
		}
		c.choresMu.Unlock()
	}
	c.arm(from)
	c.choresMu.Lock()
	defer c.choresMu.Unlock()
	if a.ringing = false; a.set {
		c.wind()
	}
}

// fire runs timers that are due, and gives a time before which no other is.
func (c *container) fire(ctx context.Context, from int64) (next int64, err error) {
	began, now, p := time.Now(), c.pool.runtime.Now().UnixNano(), post{id: c.id}
	var timers []timer
	scanErr := c.ledger.reader().Scan(p.dueKey(from, ""), store.PrefixEnd(c.id.key(partDue)), func(item store.Item) bool {
		var t timer
		t, err = p.decodeTimer(item)
		timers = append(timers, t)
		return err == nil && t.next <= now && len(timers) <= timerBatch
	})
	for i, t := range timers {
		if err = cmp.Or(scanErr, err); err != nil || t.next > now || i == timerBatch || i > 0 && time.Since(began) > slice {
			return t.next, err
		}
		err = c.fireOne(ctx, p.dueKey(t.next, t.Name))
	}
	return never, cmp.Or(scanErr, err)
}

// fireOne removes a timer in its callback's transaction, so that it fires once.
func (c *container) fireOne(ctx context.Context, key string) error {
	// A lifecycle callback, or the timer before, may change this one.
	if err := c.revive(ctx); err != nil {
		return err
	}
	value, found, err := c.ledger.reader().Get(key)
	if !found {
		return err
	}
	p := newPost(c.id, c.ledger.reader(), &store.Batch{})
	t, err := p.decodeTimer(store.Item{Key: key, Value: value})
	if err != nil {
		return err
	}
	if err := p.cancelTimer(t.Name); err != nil {
		return err
	}
	parcel := Parcel{Callback: abi.Timer, ID: fmt.Sprintf("%s@%d", t.Name, t.Due), Input: abi.Marshal(&t.DueTimer)}
	_, failure, err := c.attempt(parcel, p.changes)
	if t.attempts++; failure != nil && t.attempts >= maxAttempts {
		err = c.giveUp(parcel, failure, p.changes)
	} else if failure != nil {
		t.next = c.pool.runtime.Now().Add(Backoff(int(t.attempts))).UnixNano()
		if latest := t.Due + int64(maxRetryLag); t.next > latest {
			t.next = latest
			c.alarm.lateFailures = max(c.alarm.lateFailures, int(t.attempts))
		}
		err = p.setTimer(t)
	}
	if err != nil {
		return err
	}
	return c.commit(p.changes).err
}
