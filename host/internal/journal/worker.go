package journal

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// gatherPause lets the events that follow one be dealt with in the same round.
const gatherPause = 50 * time.Millisecond

// keepSegments cuts events into segments, for as long as this node owns the journal. It runs no
// plugin, so a slow summarizer can't hold it up.
func (s *Service) keepSegments(ctx context.Context) {
	for system.Sleep(ctx, gatherPause) {
		s.Retry(ctx, "cutting segments", func() error { return repeat(ctx, s.cut) })
		select {
		case <-s.toCut:
		case <-ctx.Done():
		}
	}
}

// keepSummaries summarizes segments, and the periods that rollups have left behind, for as long as
// this node owns the journal.
func (s *Service) keepSummaries(ctx context.Context) {
	for system.Sleep(ctx, gatherPause) {
		catalog := s.Control.Catalog()
		var later time.Time
		s.Retry(ctx, "summarizing", func() (err error) {
			later, err = s.summarizeRound(ctx)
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

// summarizeRound goes once through the owner's work, and gives when more will be ready.
func (s *Service) summarizeRound(ctx context.Context) (later time.Time, err error) {
	now, err := s.stats(ctx, system.None{})
	if err != nil {
		return later, err
	}
	if err := s.noticeSwap(ctx, now); err != nil {
		return later, err
	}
	for _, level := range levels {
		if level != levelSegment && !slices.Contains(now.Unfinished, level) {
			continue
		}
		next, _, err := s.summarizeAll(ctx, level)
		if err != nil {
			return later, err
		}
		later = earlier(later, next)
	}
	return later, nil
}

// noticeSwap gives what has failed another chance when the summarizer has changed.
func (s *Service) noticeSwap(ctx context.Context, now statistics) error {
	code, catalog := "stock", s.Control.Catalog()
	if record := catalog.Pools[now.Pool]; record != nil {
		code = fingerprint(record.ID, catalog.CodeOf(record), record.Spec)
	}
	if code == now.Code {
		return nil
	}
	if err := s.Router.Pools.SyncPools(ctx, now.Pool); err != nil {
		return err
	}
	if err := s.RetryFailed(ctx); err != nil {
		return err
	}
	_, err := s.configure(ctx, order{Code: code})
	return err
}

// summarizeAll goes once through the nodes of a level that are ready. It gives when
// another will be, and the last failure of the summarizer.
func (s *Service) summarizeAll(ctx context.Context, level string) (later time.Time, lastFailure, err error) {
	for after := ""; ; {
		work, err := s.take(ctx, wanted{level, after})
		if err != nil {
			return later, lastFailure, err
		}
		later = earlier(later, work.Later)
		if work.Failure != "" && lastFailure == nil {
			lastFailure = wire.Errorf(wire.PluginError, "%s; it will be tried again", work.Failure)
		}
		if work.Resume != "" {
			after = work.Resume
			continue
		}
		if work.ID == "" {
			return later, lastFailure, nil
		}

		done := result{ID: work.ID, claim: work.claim}
		began := time.Now()
		given, err := s.summarize(ctx, level, work)
		switch code := wire.CodeOf(err); {
		case err == nil:
			done.Summary = work.accept(given)
		case ctx.Err() != nil || code == wire.Unavailable || code == wire.Overloaded: // it says nothing of the node
			return later, lastFailure, err
		default:
			done.Error = clip(err.Error(), maxErrorSize)
			done.failure = newFailure(err, time.Since(began), retryPolicy(s.Control.Catalog(), work.Pool))
			lastFailure = fmt.Errorf("%s: %w", work.ID, err)
		}
		outcome, err := s.finish(ctx, done)
		if err != nil {
			return later, lastFailure, err
		}
		s.logFailure(work, done.Error, outcome)
		after = work.ID
	}
}
