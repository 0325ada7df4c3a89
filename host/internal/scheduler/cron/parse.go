// Package cron reads schedules and tells when they fire. It takes the time as an argument.
package cron

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// What Parse's errors wrap.
var (
	ErrInvalid  = wire.Errorf(wire.Invalid, "invalid cron")
	ErrTimezone = wire.Errorf(wire.Invalid, "invalid timezone")
)

const (
	maxSize     = 512
	maxInterval = 366 * 24 * time.Hour
)

// set has a bit for each value that a field allows.
type set uint64

func (s set) has(value int) bool { return s>>value&1 != 0 }

// Schedule is a parsed expression in its zone.
type Schedule struct {
	zone                                            *time.Location
	interval                                        time.Duration // of @every, which has no fields
	seconds, minutes, hours, days, months, weekdays set
	// eitherDay is set if both day fields are restricted, so that one match is enough.
	eitherDay bool
	// fixed is set for times of day, as opposed to a rhythm that follows the clock through its changes.
	fixed bool
}

type field struct {
	name     string
	min, max int
	names    []string // from min on
}

var (
	weekday = field{"day of the week", 0, 7, strings.Fields("sunday monday tuesday wednesday thursday friday saturday")}
	fields  = [...]field{
		{"second", 0, 59, nil}, {"minute", 0, 59, nil}, {"hour", 0, 23, nil}, {"day of the month", 1, 31, nil},
		{"month", 1, 12, strings.Fields("january february march april may june july august september october november december")},
		weekday,
	}
	shorthands = map[string]string{
		"@yearly": "0 0 1 1 *", "@annually": "0 0 1 1 *", "@monthly": "0 0 1 * *", "@weekly": "0 0 * * 0",
		"@daily": "0 0 * * *", "@midnight": "0 0 * * *", "@hourly": "0 * * * *",
	}
)

// Parse reads an expression, which may start with TZ=ZONE or CRON_TZ=ZONE. Without
// that and without a timezone, it is in UTC.
func Parse(expression, timezone string) (*Schedule, error) {
	if len(expression) > maxSize {
		return nil, fmt.Errorf("%w: it has %d bytes; the limit is %d", ErrInvalid, len(expression), maxSize)
	}
	words := strings.Fields(expression)
	if len(words) > 0 {
		if key, own, found := strings.Cut(words[0], "="); found && (key == "TZ" || key == "CRON_TZ") {
			if timezone != "" && timezone != own {
				return nil, fmt.Errorf("%w: the cron names %.60q and timezone names %.60q; give one", ErrTimezone, own, timezone)
			}
			timezone, words = own, words[1:]
		}
	}
	zone, err := loadZone(timezone)
	if err != nil {
		return nil, err
	}
	s := &Schedule{zone: zone}
	if err := s.read(strings.Fields(strings.ToLower(strings.Join(words, " ")))); err != nil {
		return nil, fmt.Errorf("%w %.80q: %w", ErrInvalid, expression, err)
	}
	return s, nil
}

func (s *Schedule) read(words []string) (err error) {
	if len(words) > 0 && words[0] == "@every" {
		s.interval, err = wire.ParseDuration(strings.Join(words[1:], ""))
		if err != nil || s.interval < time.Second || s.interval > maxInterval || s.interval%time.Second != 0 {
			return fmt.Errorf("@every takes whole seconds from 1s to %.0fd, such as 90s or 1h30m",
				maxInterval.Hours()/24)
		}
		return nil
	}
	if len(words) > 0 && words[0][0] == '@' {
		if words = strings.Fields(shorthands[strings.Join(words, " ")]); len(words) == 0 {
			return errors.New("the shorthands are @hourly, @daily, @weekly, @monthly, @yearly and @every DURATION")
		}
	}
	if len(words) == len(fields)-1 {
		words = slices.Insert(words, 0, "0")
	} else if len(words) != len(fields) {
		return fmt.Errorf("it has %d fields; write 5 (minute hour day month weekday), or 6 with seconds first", len(words))
	}
	var open [len(fields)]bool
	for i, into := range [...]*set{&s.seconds, &s.minutes, &s.hours, &s.days, &s.months, &s.weekdays} {
		open[i] = words[i][0] == '*' || words[i][0] == '?'
		for part := range strings.SplitSeq(words[i], ",") {
			values, err := fields[i].read(part)
			if err != nil {
				return err
			}
			*into |= values
		}
	}
	s.weekdays |= s.weekdays >> 7
	s.eitherDay = !open[3] && !open[5]
	s.fixed = !open[1] && !open[2] && s.hours != 1<<24-1
	if s.nextOnClock(0) == never {
		return errors.New("that date never comes")
	}
	return nil
}

// read takes one of *, A or A-B, with or without a /STEP.
func (f field) read(part string) (values set, err error) {
	span, stepText, stepped := strings.Cut(part, "/")
	step := 1
	if stepped {
		if step, err = strconv.Atoi(stepText); err != nil || step < 1 || step > f.max+1 {
			return 0, fmt.Errorf("the step of the %s is %.20q; it must be from 1 to %d", f.name, stepText, f.max+1)
		}
	}
	low, high := f.min, f.max
	if span != "*" && span != "?" {
		from, to, ranged := strings.Cut(span, "-")
		if low, err = f.value(from); err == nil && ranged {
			high, err = f.value(to)
		} else if !stepped {
			high = low
		}
		if err != nil {
			return 0, err
		}
		if f.name == weekday.name && high == 0 && low > 0 { // as in fri-sun
			high = 7
		}
		if low > high {
			return 0, fmt.Errorf("the range %s of the %s runs backwards; write it as two", span, f.name)
		}
	}
	for value := low; value <= high; value += step {
		values |= 1 << value
	}
	return values, nil
}

func (f field) value(text string) (int, error) {
	if i := slices.IndexFunc(f.names, func(name string) bool { return text == name || text == name[:3] }); i >= 0 {
		return f.min + i, nil
	}
	value, err := strconv.Atoi(text)
	if err == nil && value >= f.min && value <= f.max {
		return value, nil
	}
	hint := ""
	if f.names != nil {
		hint = ", or a name such as " + f.names[1][:3]
	}
	return 0, fmt.Errorf("the %s is %.20q; it must be from %d to %d%s", f.name, text, f.min, f.max, hint)
}
