package cron

import (
	"math"
	"sort"
	"time"
)

const (
	never = math.MaxInt64
	// horizon, in seconds, is longer than the wait for February 29 to fall on a given weekday.
	horizon = 50 * 366 * 24 * 3600
)

// Next gives the first firing after a time, in the schedule's zone, or the zero Time if
// there is none. @every counts from that time's second.
func (s *Schedule) Next(after time.Time) time.Time {
	if s.interval > 0 {
		return after.Truncate(time.Second).Add(s.interval).In(s.zone)
	}
	for from := after.Unix() + 1; from < after.Unix()+horizon; {
		in := stretchAt(s.zone, from)
		clock := from + in.offset
		// A fixed time goes on from what the clock read before it changed. That passes
		// over a repeated hour, and finds the times in a gap, which fire as it ends.
		if left := in.start + in.before; s.fixed && (left > clock || from == in.start) {
			clock = left
		}
		if clock = s.nextOnClock(clock); clock == never {
			break
		}
		if at := max(clock-in.offset, from); at < in.end {
			return time.Unix(at, 0).In(s.zone)
		}
		from = in.end
	}
	return time.Time{}
}

// NextInStep is Next, except that @every keeps in step with a known firing, which may be earlier or later.
func (s *Schedule) NextInStep(known, after time.Time) time.Time {
	if s.interval == 0 {
		return s.Next(after)
	}
	period := int64(s.interval / time.Second)
	sinceFiring := ((after.Unix()-known.Unix())%period + period) % period
	return time.Unix(after.Unix()-sinceFiring+period, 0).In(s.zone)
}

// Latest gives the last firing up to now, given an earlier one.
func (s *Schedule) Latest(firing, now time.Time) time.Time {
	if s.interval > 0 {
		return firing.Add(max(now.Sub(firing), 0).Truncate(s.interval))
	}
	passed := func(i int) time.Time { return firing.Add(time.Duration(i) * time.Second) }
	return passed(sort.Search(int(now.Unix()-firing.Unix()), func(i int) bool {
		next := s.Next(passed(i))
		return next.IsZero() || next.After(now)
	}))
}

// nextOnClock gives the first reading that matches, from one on. Readings are seconds
// on a clock that never changes.
func (s *Schedule) nextOnClock(from int64) int64 {
	for t := time.Unix(from, 0).UTC(); t.Unix() < from+horizon; {
		year, month, day := t.Date()
		inMonth, inWeek := s.days.has(day), s.weekdays.has(int(t.Weekday()))
		dayMatches := inMonth && inWeek || s.eitherDay && (inMonth || inWeek)
		switch {
		case !s.months.has(int(month)):
			t = time.Date(year, month+1, 1, 0, 0, 0, 0, time.UTC)
		case !dayMatches:
			t = time.Date(year, month, day+1, 0, 0, 0, 0, time.UTC)
		case !s.hours.has(t.Hour()):
			t = t.Truncate(time.Hour).Add(time.Hour)
		case !s.minutes.has(t.Minute()):
			t = t.Truncate(time.Minute).Add(time.Minute)
		case !s.seconds.has(t.Second()):
			t = t.Add(time.Second)
		default:
			return t.Unix()
		}
	}
	return never
}
