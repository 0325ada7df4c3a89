package journal

import (
	"fmt"
	"strings"
	"time"
)

// The levels of the table of contents, from the bottom.
const (
	levelSegment = "segment"
	levelDay     = "day"
	levelWeek    = "week"
	levelMonth   = "month"
	levelYear    = "year"
)

var levels = []string{levelSegment, levelDay, levelWeek, levelMonth, levelYear}

func levelPrefix(level string) string { return "toc:" + level + ":" }

func levelOf(id string) string {
	level, _, _ := strings.Cut(strings.TrimPrefix(id, "toc:"), ":")
	return level
}

// period is a day, an ISO week, a month or a year, in UTC. It ends before end.
type period struct {
	id, title  string
	start, end time.Time
}

func periodOf(level string, at time.Time) period {
	day := at.UTC().Truncate(24 * time.Hour)
	var p period
	switch level {
	case levelDay:
		p = period{day.Format(time.DateOnly), day.Format("Monday, 2 January 2006"), day, day.AddDate(0, 0, 1)}
	case levelWeek:
		year, week := day.ISOWeek()
		monday := day.AddDate(0, 0, -(int(day.Weekday())+6)%7)
		p = period{fmt.Sprintf("%d:W%02d", year, week), fmt.Sprintf("Week %d of %d", week, year), monday, monday.AddDate(0, 0, 7)}
	case levelMonth:
		first := day.AddDate(0, 0, 1-day.Day())
		p = period{day.Format("2006:01"), day.Format("January 2006"), first, first.AddDate(0, 1, 0)}
	default:
		first := day.AddDate(0, 0, 1-day.YearDay())
		p = period{day.Format("2006"), day.Format("2006"), first, first.AddDate(1, 0, 0)}
	}
	p.id = levelPrefix(level) + p.id
	return p
}

// inputs gives the range of the ids of the nodes that a period is summarized from. A week can
// lie in two months, so a month is made from its days and holds nothing of another's.
func inputs(level string, start, end time.Time) (from, to string) {
	switch level {
	case levelDay:
		return levelPrefix(levelSegment) + start.Format(time.DateOnly), levelPrefix(levelSegment) + end.Format(time.DateOnly)
	case levelYear:
		return periodOf(levelMonth, start).id, periodOf(levelMonth, end).id
	}
	return periodOf(levelDay, start).id, periodOf(levelDay, end).id
}

// minimumAge is how long after its end a period is left to late events before it is rolled up.
func minimumAge(level string) time.Duration {
	if level == levelDay {
		return time.Hour
	}
	return 24 * time.Hour
}
