package wire

import (
	"cmp"
	"errors"
	"time"
)

// Retry says for how long a message or a timer whose callback fails is tried again, before it is parked as a dead
// letter. It is parked at whichever of For and Attempts comes first. A field that is zero has its default.
type Retry struct {
	// For counts the attempts and the pauses between them, and not the time in which no attempt could be made.
	For Duration `json:"for,omitempty" yaml:"for"`
	// Attempts has no limit by default.
	Attempts int `json:"attempts,omitempty" yaml:"attempts"`
	// MaxDelay is where the pause between attempts stops doubling.
	MaxDelay Duration `json:"max_delay,omitempty" yaml:"max_delay"`
}

const (
	firstRetryDelay = 100 * time.Millisecond
	maxRetryFor     = Duration(30 * 24 * time.Hour)
	maxRetryDelay   = Duration(24 * time.Hour)
	maxRetryCount   = 1_000_000
)

var (
	// DefaultRetry is the policy of a pool that names none.
	DefaultRetry = Retry{For: Duration(10 * time.Minute), MaxDelay: Duration(15 * time.Second)}
	// SixAttempts is the policy of a pool that was stored without one, as all were in data format 1.
	SixAttempts = Retry{Attempts: 6}.WithDefaults()
)

// WithDefaults fills in the fields that are zero.
func (r Retry) WithDefaults() Retry {
	r.For = cmp.Or(r.For, DefaultRetry.For)
	r.MaxDelay = cmp.Or(r.MaxDelay, DefaultRetry.MaxDelay)
	return r
}

// Check refuses a policy that is out of bounds. Its defaults must be filled in.
func (r Retry) Check() error {
	switch {
	case r.For < 0 || r.For > maxRetryFor:
		return Errorf(Invalid, "retry.for is %s; the limit is %s", r.For, maxRetryFor)
	case r.Attempts < 0 || r.Attempts > maxRetryCount:
		return Errorf(Invalid, "retry.attempts is %d; it must be from 1 to %d, or left out", r.Attempts, maxRetryCount)
	case r.MaxDelay < Duration(time.Millisecond) || r.MaxDelay > maxRetryDelay:
		return Errorf(Invalid, "retry.max_delay is %s; it must be from 1ms to %s", r.MaxDelay, maxRetryDelay)
	}
	return nil
}

// Tries is how far one message, timer or summary has come under a Retry.
type Tries struct {
	// Attempts counts the failures so far.
	Attempts int
	// Spent is the time of those attempts and of the pause after each. It is a sum and not a time of day, so
	// neither a jump of the clock nor a node that is down uses it up.
	Spent time.Duration
}

// AfterFailure counts an attempt that took some time and failed. It gives the pause before the next attempt, or
// reports that there is none and the work is to be parked.
func (r Retry) AfterFailure(before Tries, took time.Duration, failure error) (after Tries, pause time.Duration, park bool) {
	after = Tries{Attempts: before.Attempts + 1, Spent: before.Spent + took}
	advice, _ := errors.AsType[*RetryAdvice](failure)
	permanent := advice != nil && advice.Permanent
	if permanent || after.Spent >= time.Duration(r.For) || r.Attempts > 0 && after.Attempts >= r.Attempts {
		return after, 0, true
	}
	const maxDoublings = 20 // which pass maxRetryDelay
	pause = min(firstRetryDelay<<min(before.Attempts, maxDoublings), time.Duration(r.MaxDelay))
	if advice != nil {
		pause = max(pause, advice.After)
	}
	pause = min(pause, time.Duration(r.For)-after.Spent)
	after.Spent += pause
	return after, pause, false
}

// RetryAdvice is a plugin's failure, with what the plugin says about trying again.
type RetryAdvice struct {
	Failure error
	// Permanent says that no later attempt can succeed.
	Permanent bool
	// After is the least time to wait before the next attempt.
	After time.Duration
}

func (a *RetryAdvice) Error() string { return a.Failure.Error() }

func (a *RetryAdvice) Unwrap() error { return a.Failure }
