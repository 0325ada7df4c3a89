package journal

import (
	"context"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
)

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
// Those that fail, or have to wait, are left to the journal's owner.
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
	if err != nil {
		s.Go(func(ctx context.Context) { s.leaveToOwner(ctx, level) })
		return err
	}
	return failure
}

// leaveToOwner ends a pass that was cut short, as by its job's time-out. Asking for a node past
// the last one finds none, and so runs endRollup.
func (s *Service) leaveToOwner(ctx context.Context, level string) {
	_, err := s.take(ctx, wanted{Level: level, After: levelPrefix(level) + "~"})
	if err != nil && ctx.Err() == nil {
		s.Logger.Warn("a rollup was cut short, and its rest waits for the next", "level", level, "error", err)
	}
}

// endRollup records, and reports, whether a pass through a level has left closed periods behind.
func endRollup(t *system.Txn, level string) (unfinished bool) {
	// Ids sort by time, so if the first period is still open then all are.
	t.Scan(keyDue+levelPrefix(level), "", func(rest string, _ []byte) bool {
		first, _ := loadHead(t, levelPrefix(level)+rest)
		unfinished = !first.closesAt().After(t.Now)
		return false
	})
	markUnfinished(t, level, unfinished)
	return unfinished
}

// markUnfinished writes only a change, since every write wakes the worker for another pass.
func markUnfinished(t *system.Txn, level string, unfinished bool) {
	if slices.Contains(loadTotals(t).Unfinished, level) == unfinished {
		return
	}
	editTotals(t, func(all *totals) {
		if unfinished {
			all.Unfinished = append(all.Unfinished, level)
		} else {
			all.Unfinished = slices.DeleteFunc(all.Unfinished, func(other string) bool { return other == level })
		}
	})
}
