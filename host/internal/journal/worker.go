package journal

import (
	"context"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// gatherPause lets the events that follow one be dealt with in the same round.
const gatherPause = 50 * time.Millisecond

// keepSegments cuts events into segments and summarizes those, for as long as this node owns the journal.
func (s *Service) keepSegments(ctx context.Context) {
	for system.Sleep(ctx, gatherPause) {
		catalog := s.Control.Catalog()
		var later time.Time
		s.Retry(ctx, "summarizing segments", func() (err error) {
			if err = s.noticeSwap(ctx); err != nil {
				return err
			}
			// Events that never stop coming must not keep all from being summarized.
			const maxCuts = 200
			for cuts, more := 0, true; more && cuts < maxCuts; cuts++ {
				if more, err = s.cut(ctx, system.None{}); err != nil {
					return err
				}
			}
			later, _, err = s.summarizeAll(ctx, levelSegment)
			return err
		})
		var due <-chan time.Time
		if !later.IsZero() {
			due = time.After(min(later.Sub(s.Router.Pools.Now()), openPause)) // the clock may be set meanwhile
		}
		select {
		case <-s.toSummarize:
		case <-catalog.Replaced():
		case <-due:
		case <-ctx.Done():
		}
	}
}

// noticeSwap gives what has failed another chance when the summarizer has changed.
func (s *Service) noticeSwap(ctx context.Context) error {
	now, err := s.stats(ctx, system.None{})
	if err != nil {
		return err
	}
	code, catalog := "stock", s.Control.Catalog()
	if record := catalog.Pools[now.Pool]; record != nil {
		code = fingerprint(record.ID, catalog.CodeOf(record), record.Spec)
	}
	if code == now.Code {
		return nil
	}
	if err := s.Router.Pools.Sync(ctx); err != nil {
		return err
	}
	if err := s.RetryFailed(ctx); err != nil {
		return err
	}
	_, err = s.configure(ctx, order{Code: code})
	return err
}

// summarizeAll goes once through the nodes of a level that are ready. It gives when
// another will be, and the last failure of the summarizer.
func (s *Service) summarizeAll(ctx context.Context, level string) (later time.Time, failure, err error) {
	for after := ""; ; {
		work, err := s.take(ctx, wanted{level, after})
		if later.IsZero() || !work.Later.IsZero() && work.Later.Before(later) {
			later = work.Later
		}
		if err != nil || work.ID == "" {
			return later, failure, err
		}
		done := result{ID: work.ID, claim: work.claim}
		given, err := s.summarize(ctx, level, work)
		switch code := wire.CodeOf(err); {
		case err == nil:
			done.Summary = work.accept(given)
		case ctx.Err() != nil || code == wire.Unavailable || code == wire.Overloaded: // it says nothing of the node
			return later, failure, err
		default:
			done.Error, failure = clip(err.Error(), maxErrorSize), fmt.Errorf("%s: %w", work.ID, err)
		}
		if _, err := s.finish(ctx, done); err != nil {
			return later, failure, err
		}
		after = work.ID
	}
}

func (s *Service) summarize(ctx context.Context, level string, work taken) (summary abi.Summary, err error) {
	if len(work.Passages) == 0 && work.Missing > 0 {
		return summary, wire.Errorf(wire.PluginError, "the summaries below it have failed")
	} else if len(work.Passages) == 0 {
		return summary, nil
	}
	var p *pool.Pool
	if work.Pool == "" {
		p, err = s.Router.Pools.StockSummarizer()
	} else {
		p, err = s.Router.Pools.FindPool(ctx, work.Pool)
	}
	if err != nil {
		return summary, err
	}
	return p.Summarize(&abi.SummaryRequest{Level: level, Passages: work.Passages})
}

// Rollup is a job that summarizes the closed periods of a level.
type Rollup struct {
	Job, Cron, Level string
}

// Rollups lists them from the bottom. Each runs after the one that it needs.
var Rollups = []Rollup{
	{"rollup-day", "5 * * * *", levelDay},
	{"rollup-week", "20 1 * * *", levelWeek},
	{"rollup-month", "30 1 * * *", levelMonth},
	{"rollup-year", "40 1 * * *", levelYear},
}

// Roll gives a new version to each closed period of a level that needs one. Each is
// saved by itself, so a run that is cut short leaves only the rest to the next.
func (s *Service) Roll(ctx context.Context, level string) error {
	if !s.Exists() {
		return nil
	}
	// A day whose segments are under way would be passed over, so they get a while.
	const patience = 30 * time.Second
	for deadline := time.Now().Add(patience); level == levelDay && time.Now().Before(deadline); {
		if now, err := s.stats(ctx, system.None{}); err != nil || !now.Busy || !system.Sleep(ctx, gatherPause) {
			break
		}
	}
	_, failure, err := s.summarizeAll(ctx, level)
	if err == nil {
		err = failure
	}
	return err
}
