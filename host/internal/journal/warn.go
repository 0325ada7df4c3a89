package journal

import (
	"cmp"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// warningInterval is the least time between two warnings of one kind.
const warningInterval = 10 * time.Second

// warningLimit spaces the warnings of one kind.
type warningLimit struct {
	mu         sync.Mutex
	last       time.Time
	suppressed int
}

// allow reports whether a warning may be logged now, and how many were not since the last that was.
func (w *warningLimit) allow() (allowed bool, suppressed int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.last) < warningInterval {
		w.suppressed++
		return false, 0
	}
	suppressed = w.suppressed
	w.last, w.suppressed = time.Now(), 0
	return true, suppressed
}

// logFailure warns of an attempt that has failed with that text, if it has.
func (s *Service) logFailure(work taken, text string, outcome finished) {
	if text == "" {
		return
	}
	limit, message := &s.retryWarnings, "a summary of the journal has failed, and will be tried again"
	if outcome.SetAside {
		limit, message = &s.asideWarnings, "a summary of the journal is set aside until `meshhost journal retry`"
	}
	allowed, suppressed := limit.allow()
	if allowed {
		s.Logger.Warn(message, "node_id", work.ID, "summarizer", cmp.Or(work.Pool, "stock"), "attempts", outcome.Attempts,
			"pause", outcome.Pause, "not_logged", suppressed, "error", text)
	}
}

// logConflicts is the only report that a plugin's events get, since its call has long returned.
func (s *Service) logConflicts(sender string, done wire.Ingested) {
	if done.Conflicts == 0 {
		return
	}
	allowed, suppressed := s.conflictWarnings.allow()
	if allowed {
		s.Logger.Warn("events were not stored, because different events in the journal have their ids",
			"from", sender, "conflicts", done.Conflicts, "first_conflict", done.FirstConflict, "not_logged", suppressed)
	}
}
