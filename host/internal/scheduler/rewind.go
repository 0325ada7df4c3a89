package scheduler

import (
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/scheduler/cron"
)

// A job's next tick is a stored time. If the clock was ahead when that was planned, the job must be
// planned again, or it would wait for the future. But a clock that is now behind looks just the same,
// and then the ticks to come have already run. So each job remembers which of its ticks are settled
// (run or skipped), and planning never picks one of those.

const (
	// minGap is the shortest stretch of passed ticks, and the shortest step back, that is worth going back for.
	minGap = clock.MaxStep
	// maxGaps bounds a job's record. To forget a gap is safe, since its ticks then count as settled.
	maxGaps = 16
)

// settledTicks is every tick up to Last, except those in Gaps.
type settledTicks struct {
	Last time.Time
	// Gaps has the one that was used least recently first.
	Gaps []gap
}

// gap is the time between two ticks, without either, that the clock passed over.
type gap struct{ After, Before time.Time }

func (g gap) contains(tick time.Time) bool { return tick.After(g.After) && tick.Before(g.Before) }

// settled gives the job's record. A job that an earlier release saved has none, and all before its next tick counts.
func (j *job) settled() *settledTicks {
	if j.Settled == nil {
		j.Settled = &settledTicks{}
		if !j.Tick.IsZero() {
			j.Settled.Last = j.Tick.Add(-time.Second)
		}
	}
	return j.Settled
}

func (s *settledTicks) has(tick time.Time) bool {
	return !tick.After(s.Last) && !slices.ContainsFunc(s.Gaps, func(g gap) bool { return g.contains(tick) })
}

// add settles a tick that is not settled yet.
func (s *settledTicks) add(schedule *cron.Schedule, tick time.Time) {
	var pieces []gap
	if i := slices.IndexFunc(s.Gaps, func(g gap) bool { return g.contains(tick) }); i >= 0 {
		pieces = []gap{{s.Gaps[i].After, tick}, {tick, s.Gaps[i].Before}}
		s.Gaps = slices.Delete(s.Gaps, i, i+1)
	} else {
		pieces = []gap{{s.Last, tick}}
		s.Last = tick
	}
	for _, g := range pieces {
		if g.After.IsZero() || g.Before.Sub(schedule.Next(g.After)) >= minGap {
			s.Gaps = append(s.Gaps, g)
		}
	}
	s.Gaps = s.Gaps[max(len(s.Gaps)-maxGaps, 0):]
}

// forgetAfter is for a new schedule, which owes nothing to the ticks that the old one ran ahead of time.
func (s *settledTicks) forgetAfter(now time.Time) {
	if s.Last.After(now) {
		s.Last = now
		s.Gaps = slices.DeleteFunc(s.Gaps, func(g gap) bool { return g.Before.After(now) })
	}
}

// next gives the first tick after a time that is not settled, or zero. known is any tick of the schedule.
func (s *settledTicks) next(schedule *cron.Schedule, known, after time.Time) time.Time {
	for {
		tick := schedule.NextInStep(known, after).UTC()
		if tick.IsZero() || !s.has(tick) {
			return tick
		}
		after = s.Last
		for _, g := range s.Gaps {
			if !g.After.Before(tick) && g.After.Before(after) {
				after = g.After
			}
		}
	}
}

// rewind plans some jobs again if the clock has gone back, and reports whether more are left.
func (b *book) rewind() (more bool) {
	if b.Now.Add(minGap).Unix() < b.Planned {
		b.Planned, b.Rewinding, b.Rewound = b.Now.Unix(), true, ""
	}
	if !b.Rewinding {
		return false
	}
	seen := 0
	b.Scan(jobPrefix, b.Rewound+"\x00", func(name string, value []byte) bool {
		var j job
		b.Decode(value, &j)
		b.replan(&j)
		seen++
		b.Rewound = name
		more = seen == jobsPerStep || b.Written() >= batchSize
		return !more
	})
	b.Rewinding = more
	return more
}

func (b *book) replan(j *job) {
	schedule, err := cron.Parse(j.Spec.Cron, j.Spec.Timezone)
	if err != nil || j.Tick.IsZero() {
		return // fire reports a schedule that this node can't read
	}
	tick := j.settled().next(schedule, j.Tick, b.Now)
	if !tick.IsZero() && tick.Before(j.Tick) {
		b.plan(j, schedule, tick)
		b.save(j)
	}
}
