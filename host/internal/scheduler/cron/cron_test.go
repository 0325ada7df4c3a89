package cron

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

var examples = []struct{ name, cron, zone, after, want string }{
	{"five fields", "*/20 9 * * *", "", "2025-01-01T09:20:00Z", "2025-01-01T09:40:00Z 2025-01-02T09:00:00Z"},
	{"six fields", "10/25 * * * * ?", "", "2025-01-01T00:00:10.5Z", "2025-01-01T00:00:35Z 2025-01-01T00:01:10Z"},
	{"names in any case", "0 0 * jAn,March FRI-sun", "", "2025-01-30T00:00:00Z", "2025-01-31T00:00:00Z 2025-03-01T00:00:00Z 2025-03-02T00:00:00Z"},
	{"7 is Sunday", "0 0 * * 7", "", "2025-01-01T00:00:00Z", "2025-01-05T00:00:00Z"},
	{"either day", "0 0 13 * 5", "", "2025-01-09T00:00:00Z", "2025-01-10T00:00:00Z 2025-01-13T00:00:00Z"},
	{"no leap day in 2100", "0 0 29 2 *", "", "2096-03-01T00:00:00Z", "2104-02-29T00:00:00Z"},
	{"a shorthand", " @Daily\t", "Asia/Kathmandu", "2025-01-01T00:00:00Z", "2025-01-02T00:00:00+05:45"},
	{"an interval", "@every 1m 30s", "", "2025-01-01T00:00:01Z", "2025-01-01T00:01:31Z 2025-01-01T00:03:01Z"},
	{"its own zone", "CRON_TZ=Asia/Tokyo 0 9 * * *", "", "2025-01-01T00:00:00Z", "2025-01-02T09:00:00+09:00"},
	{"a gap", "15,45 2 * * *", "America/New_York", "2025-03-08T12:00:00Z", "2025-03-09T03:00:00-04:00 2025-03-10T02:15:00-04:00"},
	{"a gap at midnight", "@daily", "America/Havana", "2025-03-08T12:00:00Z", "2025-03-09T01:00:00-04:00 2025-03-10T00:00:00-04:00"},
	{"a day left out", "0 9 * * *", "Pacific/Apia", "2011-12-29T12:00:00-10:00", "2011-12-31T00:00:00+14:00 2011-12-31T09:00:00+14:00"},
	{"a repeated hour", "30 1 * * *", "America/New_York", "2025-11-02T00:00:00Z", "2025-11-02T01:30:00-04:00 2025-11-03T01:30:00-05:00"},
	{"from within a repeated hour", "30 1 * * *", "America/New_York", "2025-11-02T01:10:00-05:00", "2025-11-03T01:30:00-05:00"},
	{"a rhythm in a repeated hour", "30 * * * *", "America/New_York", "2025-11-02T01:00:00-04:00", "2025-11-02T01:30:00-04:00 2025-11-02T01:30:00-05:00"},
	{"a rhythm in a gap", "30 * * * *", "America/New_York", "2025-03-09T01:30:00-05:00", "2025-03-09T03:30:00-04:00"},
	{"the end of a leap year", "@yearly", "Europe/Berlin", "2040-12-30T00:00:00Z", "2041-01-01T00:00:00+01:00"},
	{"always in a gap", "* 2 8-14 3 */7", "America/New_York", "2025-01-01T00:00:00Z", "0001-01-01T00:00:00Z"},
}

func TestNext(t *testing.T) {
	for _, e := range examples {
		s, err := Parse(e.cron, e.zone)
		testkit.Check(t, err)
		at, err := time.Parse(time.RFC3339, e.after)
		testkit.Check(t, err)
		for want := range strings.FieldsSeq(e.want) {
			if at = s.Next(at); at.Format(time.RFC3339) != want {
				t.Errorf("%s: got %s, want %s", e.name, at.Format(time.RFC3339), want)
			}
		}
	}
}

var refusals = []struct {
	cron, zone string
	kind       error
	cause      string
}{
	{"", "", ErrInvalid, "0 fields"},
	{"* * * * * * *", "", ErrInvalid, "7 fields"},
	{"*/0 * * * *", "", ErrInvalid, `the step of the minute is "0"`},
	{"60 * * * *", "", ErrInvalid, "from 0 to 59"},
	{"1,,2 * * * *", "", ErrInvalid, `the minute is ""`},
	{"0 22-2 * * *", "", ErrInvalid, "runs backwards"},
	{"0 0 * * 8", "", ErrInvalid, "a name such as mon"},
	{"0 0 30 2 *", "", ErrInvalid, "never comes"},
	{"0 0 31 4,jun *", "", ErrInvalid, "never comes"},
	{"@reboot", "", ErrInvalid, "the shorthands are"},
	{"@every", "", ErrInvalid, "whole seconds"},
	{"@every 0s", "", ErrInvalid, "whole seconds"},
	{"@every 1500ms", "", ErrInvalid, "whole seconds"},
	{"TZ=UTC", "", ErrInvalid, "0 fields"},
	{strings.Repeat("1,", 300), "", ErrInvalid, "the limit is 512"},
	{"TZ=0", "", ErrTimezone, `"0"`},
	{"@daily", "Mars/Olympus", ErrTimezone, "IANA"},
	{"@daily", "Local", ErrTimezone, "IANA"},
	{"TZ=UTC @daily", "Asia/Tokyo", ErrTimezone, "give one"},
}

func TestRefusals(t *testing.T) {
	for _, r := range refusals {
		if _, err := Parse(r.cron, r.zone); !errors.Is(err, r.kind) || !strings.Contains(err.Error(), r.cause) {
			t.Errorf("%q in %q gave %v; want %v with %q", r.cron, r.zone, err, r.kind, r.cause)
		}
	}
}

// drawn is a random field, with the values that its text stands for.
type drawn struct {
	text   string
	values []int
}

func draw(random *rand.Rand, low, high int) (d drawn) {
	step := 1 + random.IntN(3)
	if random.IntN(2) == 0 {
		d.text = fmt.Sprint("*/", step)
	} else {
		low += random.IntN(min(4, high-low))
		high = low + random.IntN(high-low+1)
		d.text = fmt.Sprintf("%d-%d/%d", low, high, step)
	}
	for value := low; value <= high; value += step {
		d.values = append(d.values, value)
	}
	return d
}

func (d drawn) has(value int) bool { return slices.Contains(d.values, value) }
func (d drawn) open() bool         { return d.text[0] == '*' }

// The model watches a zone's clock minute by minute, around one of its changes.
func TestAgainstBruteForce(t *testing.T) {
	random := testkit.Random(t)
	names := strings.Fields("America/New_York Europe/Berlin Europe/Dublin Australia/Lord_Howe America/Santiago America/Havana Africa/Casablanca Antarctica/Troll")
	for range 1000 {
		minute, hour, day, month, weekday := draw(random, 0, 59), draw(random, 0, 23), draw(random, 1, 31), draw(random, 1, 12), draw(random, 0, 7)
		text := strings.Join([]string{minute.text, hour.text, day.text, month.text, weekday.text}, " ")
		s, err := Parse(text, names[random.IntN(len(names))])
		testkit.Check(t, err)
		matches := func(clock time.Time) bool {
			inMonth, inWeek := day.has(clock.Day()), weekday.has(int(clock.Weekday())) || clock.Weekday() == 0 && weekday.has(7)
			dayMatches := inMonth && inWeek || !day.open() && !weekday.open() && (inMonth || inWeek)
			return dayMatches && minute.has(clock.Minute()) && hour.has(clock.Hour()) && month.has(int(clock.Month()))
		}
		read := func(at time.Time) time.Time {
			_, offset := at.Zone()
			return at.UTC().Add(time.Duration(offset) * time.Second)
		}
		_, change := time.Date(2018+random.IntN(30), time.Month(1+random.IntN(12)), 15, 0, 0, 0, 0, s.zone).ZoneBounds()
		if change.IsZero() {
			continue
		}
		start := change.Add(-24 * time.Hour).Truncate(time.Minute)
		fixed := !minute.open() && !hour.open() && len(hour.values) < 24
		var first, last time.Time
		next := s.Next(start)
		for at, highest := start.Add(time.Minute), read(start); at.Before(change.Add(24 * time.Hour)); at = at.Add(time.Minute) {
			fires := !fixed && matches(read(at))
			for fixed && highest.Before(read(at)) {
				highest = highest.Add(time.Minute)
				fires = fires || matches(highest)
			}
			if fires != next.Equal(at) {
				t.Fatalf("%q at %s: fires is %v, and Next gave %s", text, at, fires, next)
			}
			if fires {
				if last, next = at, s.Next(at); first.IsZero() {
					first = at
				}
			}
			if random.IntN(60) == 0 && (!s.Next(at).Equal(next) || !first.IsZero() && !s.Latest(first, at).Equal(last)) {
				t.Fatalf("%q at %s is between %s and %s, not %s and %s", text, at, last, next, s.Latest(first, at), s.Next(at))
			}
		}
	}
}

func FuzzSchedule(f *testing.F) {
	for i, e := range examples {
		f.Add(e.cron, e.zone, uint32(i)<<27)
	}
	for _, r := range refusals {
		f.Add(r.cron, r.zone, uint32(0))
	}
	f.Fuzz(func(t *testing.T, text, zone string, second uint32) {
		s, err := Parse(text, zone)
		if err != nil {
			if !errors.Is(err, ErrInvalid) && !errors.Is(err, ErrTimezone) {
				t.Fatalf("an error of no kind: %v", err)
			}
			return
		}
		after := time.Unix(int64(second), 0)
		first := s.Next(after)
		if first.IsZero() {
			return
		}
		next := s.Next(first)
		if !first.After(after) || !next.IsZero() && (!s.Latest(first, next).Equal(next) || !s.Latest(first, next.Add(-time.Second)).Equal(first)) {
			t.Fatalf("after %s come %s and %s, and Latest disagrees", after, first, next)
		}
	})
}
