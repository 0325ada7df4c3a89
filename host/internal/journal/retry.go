package journal

import (
	"errors"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// retryPolicy gives the policy for the summaries of a pool, or of the stock summarizer.
func retryPolicy(catalog *control.Catalog, pool string) wire.Retry {
	if record := catalog.Pools[pool]; record != nil {
		return record.Spec.RetryPolicy()
	}
	// A node of protocol 1 may yet own the journal, and it takes a head with six attempts for set aside.
	if catalog.Protocol() == 1 {
		return wire.SixAttempts
	}
	return wire.DefaultRetry
}

// failure is what a worker tells the container of an attempt that failed. One of protocol 1 leaves all of it out.
type failure struct {
	Policy     wire.Retry `json:",omitzero"`
	Took       time.Duration
	Permanent  bool
	RetryAfter time.Duration
}

func newFailure(err error, took time.Duration, policy wire.Retry) failure {
	f := failure{Policy: policy, Took: took}
	if advice, advised := errors.AsType[*wire.RetryAdvice](err); advised {
		f.Permanent, f.RetryAfter = advice.Permanent, advice.After
	}
	return f
}

// finished is what the container has made of a failure. It is zero after a success, and for a result that came too late.
type finished struct {
	Attempts int
	Pause    time.Duration
	SetAside bool
}

// leastPause is the wait after so many failures. It is longer than a message's, because a summarizer
// often asks a service that is paid for by the call, and six attempts are to outlast a short outage.
func leastPause(attempts int) time.Duration {
	const maxDoublings = 20 // which pass every retry.max_delay
	return 250 * time.Millisecond << min(attempts, maxDoublings)
}

// fail counts a failed attempt, and either has the node wait for the next or sets it aside.
func (h head) fail(t *system.Txn, f failure) finished {
	policy := wire.PoolSpec{Retry: f.Policy}.RetryPolicy()
	least := min(leastPause(h.Attempts+1), time.Duration(policy.MaxDelay))
	advice := &wire.RetryAdvice{Failure: errors.New(h.Error), Permanent: f.Permanent, After: max(f.RetryAfter, least)}
	tries, pause, setAside := policy.AfterFailure(wire.Tries{Attempts: h.Attempts, Spent: h.Spent}, f.Took, advice)

	h.State = wire.TOCFailed
	h.Attempts, h.Spent, h.Pause = tries.Attempts, tries.Spent, pause
	h.save(t)
	if setAside {
		t.Delete(keyDue + h.ID)
		t.Put(keyAside+h.ID, nil)
	}
	until := t.Now.Add(min(f.RetryAfter, time.Duration(policy.For)))
	if old := loadTotals(t).Hold; f.RetryAfter > 0 && (!old.lasts(t.Now) || until.After(old.Until)) {
		editTotals(t, func(all *totals) { all.Hold = hold{Since: t.Now, Until: until, Error: h.Error} })
	}
	return finished{Attempts: h.Attempts, Pause: pause, SetAside: setAside}
}

func (h *head) forgetFailures() { h.Attempts, h.Spent, h.Pause = 0, 0, 0 }

// hold is a time in which no node is summarized. A service that limits its rate does so for all of them alike.
type hold struct {
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	Error string    `json:"error"`
}

// lasts is false too when the clock has been set back since the hold began.
func (h hold) lasts(now time.Time) bool {
	return now.Before(h.Until) && !h.Since.After(now.Add(clock.MaxSkew))
}

func (h hold) describe() string {
	return fmt.Sprintf("the summarizer has asked for a pause until %s: %s", h.Until.UTC().Format(time.RFC3339), h.Error)
}
