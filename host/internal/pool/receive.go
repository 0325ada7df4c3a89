package pool

import (
	"context"
	"errors"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// slice is how long one turn goes on running messages or timers while calls may be waiting.
	slice = 20 * time.Millisecond
	// minOverloadPatience is the least time for which a callback that finds its own outbox full is only waited for.
	// After that it counts as failing. Containers whose outboxes are full of messages for each other would
	// otherwise wait for good, and parking one message sets them going.
	minOverloadPatience = 10 * time.Minute
)

// Backoff gives the pause after some failures in a row that are not a plugin's: 0.1 s, doubling up to 5 s.
func Backoff(failures int) time.Duration {
	return min(50*time.Millisecond<<min(failures, 7), 5*time.Second)
}

// Failed is the error for a parcel that its container has not dealt with, and wants to be sent again after a pause.
type Failed struct {
	Reason string
	Pause  time.Duration
	// Attempted says that the callback has failed under the retry policy, and does not just wait for room.
	Attempted bool
}

func (f Failed) Error() string { return f.Reason }

// takeParcels runs each as a transaction of its own, up to the first that fails or until the slice is used up. It
// gives an output for each that is dealt with. After an error the sender sends them all again.
func (c *container) takeParcels(ctx context.Context, parcels []Parcel) (outputs [][]byte, failed *Failed, err error) {
	began, size := time.Now(), 0
	for _, parcel := range parcels {
		output, failed, err := c.takeParcel(ctx, parcel)
		if err != nil || failed != nil {
			return outputs, failed, err
		}
		outputs = append(outputs, output)
		size += len(output)
		if size >= abi.MaxMessageSize || time.Since(began) > slice {
			break
		}
	}
	return outputs, nil, nil
}

func (c *container) takeParcel(ctx context.Context, parcel Parcel) (output []byte, failed *Failed, err error) {
	at, err := readCursor(c.ledger.reader(), c.id, parcel.Lane)
	if err != nil || parcel.Seq <= at.seq {
		return nil, nil, err
	}
	what := subject{lane: parcel.Lane}
	if failed := c.stillPausing(what, parcel.ID); failed != nil {
		return nil, failed, nil
	}
	if err := c.revive(ctx); err != nil {
		return nil, nil, err
	}
	p := c.newPost()
	result, err := c.try(ctx, p, parcel, at.tries, what)
	if err != nil {
		return nil, nil, err
	}
	if result.failed == nil {
		at = cursor{seq: parcel.Seq}
	} else {
		at.tries = result.tries
	}
	at.write(p, parcel.Lane)
	return result.output, result.failed, c.save(ctx, p.changes)
}

// revive readies the container for another callback in the same turn.
func (c *container) revive(ctx context.Context) error {
	if c.guest != nil && c.guest.broken {
		c.evict()
	}
	if err := c.group.Writable(); err != nil {
		return err
	}
	if err := c.ledger.awaitRoom(ctx); err != nil {
		return err
	}
	return c.prepare(ctx)
}

// tried is how one try of a message or a timer has ended. If failed is nil, it is delivered or parked.
type tried struct {
	output []byte
	failed *Failed
	tries  wire.Tries
}

// try makes an attempt under the pool's retry policy. It adds the callback's writes to p, or a dead letter.
//
// The stored tries leave out the pause after the last attempt. That is added here, as far as this owner has waited it
// out, so a pause that a restart or a move has cut short does not use the policy's time up.
func (c *container) try(ctx context.Context, p post, parcel Parcel, before wire.Tries, what subject) (tried, error) {
	began, policy, history := time.Now(), c.pool.spec().RetryPolicy(), c.failing.get(what)
	if history.counted && history.id == parcel.ID {
		before.Spent += history.waited()
	}
	output, failure, err := c.attempt(ctx, p, parcel)
	if err != nil {
		return tried{}, err
	}
	if failure == nil {
		c.failing.forget(what)
		return tried{output: output}, nil
	}
	if lacksRoom(failure, time.Since(history.since), policy) {
		return tried{failed: c.noteFailure(what, parcel, failure, Backoff(history.count+1), false), tries: before}, nil
	}
	after, pause, park := policy.AfterFailure(before, time.Since(began), failure)
	if !park {
		after.Spent -= pause
		return tried{failed: c.noteFailure(what, parcel, failure, pause, true), tries: after}, nil
	}
	fits, err := p.parkIncoming(parcel, failure, after.Attempts)
	if err != nil {
		return tried{}, err
	}
	if !fits {
		pause = min(time.Duration(policy.MaxDelay), longestSleep)
		return tried{failed: c.noteFailure(what, parcel, p.errCannotPark(failure), pause, true), tries: after}, nil
	}
	c.failing.forget(what)
	c.noteParked(failure)
	return tried{}, nil
}

// lacksRoom reports whether a failure is no attempt, because the callback has only to wait for room in its pool's
// storage or its container's outbox.
func lacksRoom(failure error, failingFor time.Duration, policy wire.Retry) bool {
	if advice, _ := errors.AsType[*wire.RetryAdvice](failure); advice != nil {
		return false
	}
	code := wire.CodeOf(failure)
	return code == wire.DiskFull || code == wire.Overloaded && failingFor < max(time.Duration(policy.For), minOverloadPatience)
}

// attempt runs a parcel on top of p, and adds its writes to p if it succeeds. A failure is the callback's, or its pool's
// for want of room. An error says nothing about the parcel.
func (c *container) attempt(ctx context.Context, p post, parcel Parcel) (output []byte, failure, err error) {
	result, failure := c.guest.invoke(parcel.Callback, parcel.Call(), p.state)
	if c.pool.runtime.mayBeCutOff(failure) || wire.CodeOf(failure) == wire.Internal {
		return nil, nil, failure
	}
	if failure == nil && !result.handled {
		failure = &wire.RetryAdvice{Failure: c.noCallback(parcel.Callback), Permanent: true}
	}
	if failure == nil && result.changes != nil {
		failure, err = c.adopt(ctx, p, result.changes)
	}
	if failure != nil {
		c.pool.output.failures.Add(1)
		c.pool.output.log(c.number, abi.LevelWarn, parcel.Callback.String()+" "+parcel.ID+" failed: "+failure.Error())
	}
	return result.output, failure, err
}

// adopt adds a callback's writes to p, unless together they would take the pool past its storage limit.
func (c *container) adopt(ctx context.Context, p post, writes *store.Batch) (refusal, err error) {
	if c.pool.spec().Limits.Storage > 0 {
		all := p.changes.Clone()
		all.AddAll(writes)
		growth, err := growthOf(all, c.ledger.reader())
		if err != nil {
			return nil, err
		}
		if refusal := c.pool.admitGrowth(ctx, growth); refusal != nil {
			c.evict() // its memory may reflect the writes
			return refusal, nil
		}
	}
	p.changes.AddAll(writes)
	return nil, nil
}

func (c *container) noCallback(callback abi.Callback) error {
	return wire.Errorf(wire.NotFound, "pool %s has no %s callback", c.pool.name, callback)
}
