// Package clock gives a node a time of day that does not follow brief jumps of the machine's clock.
package clock

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"
)

const (
	// MaxStep is the largest step of the machine's clock that is followed at once.
	MaxStep = time.Minute
	// Patience is how long a larger step must last before it is followed.
	Patience = time.Minute
	// MaxSkew is how far the clocks of two nodes may differ. A stored time that is further ahead
	// than that was taken from a clock that has been set back since.
	MaxSkew = 2 * time.Minute

	checkEvery = time.Second
)

// Steady reads the machine's clock, except that after a large step it goes on counting from the last
// reading before the step. What a wrong time does can't be undone: timers fire early, retention deletes,
// and deadlines land in the far future. Running late for a minute after a real correction costs less.
type Steady struct {
	machine func() time.Time
	trusted atomic.Pointer[reading]
}

// reading pairs the machine's time of day with the moment, on the monotonic clock, at which it was read.
type reading struct {
	wall, at time.Time
	// since is from when, on the monotonic clock, the machine has kept to this time.
	since time.Time
}

// New trusts what the machine's clock says now. Watch must run for as long as the Steady is used.
func New(machine func() time.Time) *Steady {
	s := &Steady{machine: machine}
	s.trust(machine(), time.Now())
	return s
}

func (s *Steady) trust(wall, since time.Time) {
	s.trusted.Store(&reading{wall: wall, at: time.Now(), since: since})
}

// read gives the machine's time, and the time that it should show if it has not been set.
func (s *Steady) read() (machine, expected time.Time, step time.Duration) {
	last := s.trusted.Load()
	machine = s.machine()
	expected = last.wall.Add(time.Since(last.at))
	// Without Round, Sub would compare the monotonic readings, which never jump.
	return machine, expected, machine.Round(0).Sub(expected.Round(0))
}

// Now gives the time of day.
func (s *Steady) Now() time.Time {
	machine, expected, step := s.read()
	if step.Abs() > MaxStep {
		return expected
	}
	return machine
}

// Proven reports whether the time has lasted for Patience. Until then, the node may have started in the middle of a jump.
func (s *Steady) Proven() bool { return time.Since(s.trusted.Load().since) >= Patience }

// Passed reports whether it is safe to destroy something whose deadline this is.
// Until the time is proven, only a recent deadline counts.
func (s *Steady) Passed(deadline time.Time) bool {
	overdue, age := s.Now().Sub(deadline), time.Since(s.trusted.Load().since)
	return overdue > 0 && (s.Proven() || overdue <= age+MaxStep)
}

// Watch decides when a step has lasted long enough to be followed, until ctx ends.
func (s *Steady) Watch(ctx context.Context, logger *slog.Logger) {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	var jumpedAt time.Time // zero while the machine's clock agrees
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		machine, _, step := s.read()
		trustedSince := s.trusted.Load().since
		switch {
		case step.Abs() <= MaxStep:
			if !jumpedAt.IsZero() {
				logger.Info("the machine's clock is back, and its jump was ignored")
			}
			jumpedAt = time.Time{}
			s.trust(machine, trustedSince)
		case jumpedAt.IsZero():
			logger.Warn("the machine's clock has jumped; the node keeps its own time unless that lasts",
				"by", step.Round(time.Second))
			jumpedAt = time.Now()
		// A node that started on a wrong clock has no reason to hold on to it for the whole of Patience.
		case time.Since(jumpedAt) >= min(Patience, jumpedAt.Sub(trustedSince)):
			logger.Warn("the jump of the machine's clock has lasted, so the node follows it", "by", step.Round(time.Second))
			s.trust(machine, jumpedAt)
			jumpedAt = time.Time{}
		}
	}
}

// StoreExpiry gives the Expires of a stored item that must last for a while from now. The store judges
// expiry by the machine's clock, so the time must be far enough ahead on that one too.
func StoreExpiry(now time.Time, lasts time.Duration) int64 {
	return max(now.Add(lasts).Unix(), time.Now().Add(lasts).Unix()) + 1
}
