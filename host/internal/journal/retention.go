package journal

import (
	"context"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// minRetention also keeps "6m", meant as months, from deleting nearly everything.
	minRetention = time.Hour
	// retentionCheck is how often the owner looks for events that are past the retention.
	retentionCheck = 5 * time.Second
)

// retentionSlack is how far past the retention the oldest event may be before a sweep. Each sweep has the
// oldest day and the periods around it summarized again, so it should take many events at once.
func retentionSlack(maxAge time.Duration) time.Duration { return min(maxAge/10, 24*time.Hour) }

// onProvenTime is for a method that reads the time only to apply the retention. A node that has just started may
// be in the middle of a jump of its clock, so until its time is proven the method gets one at which no event is old.
func onProvenTime[In, Out any](s *Service, run func(*system.Txn, In) (Out, error)) func(*system.Txn, In) (Out, error) {
	return func(t *system.Txn, in In) (Out, error) {
		if !s.clock.Proven() {
			t.Now = time.Unix(0, 0)
		}
		return run(t, in)
	}
}

// Retention tells how long events are kept.
func (s *Service) Retention(ctx context.Context) (wire.JournalRetention, error) {
	if err := s.Control.Barrier(ctx); err != nil || !s.Exists() {
		return wire.JournalRetention{}, err
	}
	now, err := s.stats(ctx, system.None{})
	return wire.JournalRetention{MaxAge: wire.Duration(now.MaxAge)}, err
}

// SetRetention sets how long events are kept, and erases those that are older.
func (s *Service) SetRetention(ctx context.Context, retention wire.JournalRetention) (wire.DeletedEvents, error) {
	maxAge := time.Duration(retention.MaxAge)
	if maxAge != 0 && maxAge < minRetention {
		return wire.DeletedEvents{}, wire.Errorf(wire.Invalid,
			"max_age is %s; it must be 1h or more, or 0s to keep events for good; write months as days, as in 180d", maxAge)
	}
	if err := s.requireUpgrade(ctx, "the journal can't have a retention"); err != nil {
		return wire.DeletedEvents{}, err
	}
	before, err := s.stats(ctx, system.None{})
	if err != nil {
		return wire.DeletedEvents{}, err
	}
	cutoff := s.clock.Now().Add(-maxAge)
	if _, err := s.configure(ctx, order{MaxAge: &maxAge}); err != nil {
		return wire.DeletedEvents{}, err
	}
	if err := s.sweep(ctx); err != nil {
		return wire.DeletedEvents{}, wire.Errorf(wire.OutcomeUnknown,
			"the retention is set, and older events are still being deleted: %v", err)
	}
	// The owner sweeps too, so the totals know better than this node how many have gone.
	after, err := s.stats(ctx, system.None{})
	pending := !after.Oldest.IsZero() && after.Oldest.Before(cutoff)
	return wire.DeletedEvents{Deleted: after.Erased - before.Erased, Pending: pending}, err
}

// sweep erases the events that are past the retention.
func (s *Service) sweep(ctx context.Context) error {
	for progress := (erased{More: true}); progress.More; {
		var err error
		progress, err = s.expire(ctx, progress.Reached)
		if err != nil {
			return err
		}
	}
	return repeat(ctx, s.purge)
}

// runExpire reads the retention at each step, so that raising it stops a sweep that is under way.
func runExpire(t *system.Txn, after position) (erased, error) {
	maxAge := loadTotals(t).MaxAge
	if maxAge == 0 {
		return erased{}, nil
	}
	return runErase(t, eraseStep{Selection: Selection{TimeRange: TimeRange{To: t.Now.Add(-maxAge)}}, After: after})
}

// keepErasing finishes purges, applies the retention and compacts the log of changes, for as long as
// this node owns the journal.
func (s *Service) keepErasing(ctx context.Context) {
	for system.Sleep(ctx, gatherPause) {
		var now statistics
		s.Retry(ctx, "erasing", func() (err error) {
			now, err = s.stats(ctx, system.None{})
			if err != nil {
				return err
			}
			return s.eraseRound(ctx, now)
		})
		var check <-chan time.Time
		if now.MaxAge > 0 {
			check = time.After(retentionCheck)
		}
		select {
		case <-s.toErase:
		case <-check:
		case <-ctx.Done():
		}
	}
}

func (s *Service) eraseRound(ctx context.Context, now statistics) error {
	if !now.Oldest.IsZero() && s.clock.Passed(now.Oldest.Add(now.MaxAge).Add(retentionSlack(now.MaxAge))) {
		if err := s.sweep(ctx); err != nil {
			return err
		}
	}
	if now.Erased == 0 {
		return nil
	}
	if err := repeat(ctx, s.purge); err != nil {
		return err
	}
	return repeat(ctx, s.compact)
}
