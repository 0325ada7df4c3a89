package document

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// compactLayout is a date and a time without separators. A year, a month or a date alone is the start of it.
const compactLayout = "20060102150405"

// The digits that a compact time has, by where it ends.
const (
	yearDigits   = 4
	monthDigits  = 6
	dayDigits    = 8
	minuteDigits = 12
	secondDigits = 14
)

// otherUnits gives, for each other unit of Unix time, the numbers that it has for dates of our age. As
// milliseconds they would all be in the first months of 1970, or thousands of years ahead.
var otherUnits = []struct {
	name        string
	from, until float64
	toMillis    float64
}{
	{name: "seconds", from: 1e8, until: 1e10, toMillis: 1e3},
	{name: "microseconds", from: 1e15, until: 1e16, toMillis: 1e-3},
	{name: "nanoseconds", from: 1e18, until: 1e19, toMillis: 1e-6},
}

// parseNumber reads Unix milliseconds or a compact date, and refuses a number that leaves doubt.
// Small numbers stay milliseconds, since tests and simulations count from 0.
func parseNumber(text string, from origin) (time.Time, error) {
	if at, isDate, err := parseCompact(text, from); isDate {
		return at, err
	}
	if from == inText && looksLikeOtherDate(text) {
		return time.Time{}, wire.Errorf(wire.Invalid,
			"%.40s could be a date or Unix milliseconds; write the time as 2024-01-15T09:30:00Z", text)
	}
	// The syntax is checked, and a number out of range comes back as infinity.
	number, _ := strconv.ParseFloat(text, 64)
	for _, unit := range otherUnits {
		if number >= unit.from && number < unit.until {
			return time.Time{}, wire.Errorf(wire.Invalid, "%.40s looks like %s; give milliseconds, as in %.0f",
				text, unit.name, number*unit.toMillis)
		}
	}
	// Spreadsheets count days from 1900, with the time of day as a fraction. These are 1970 and 2100.
	const firstDay, lastDay = 25569, 73051
	hasFraction := number != math.Trunc(number)
	if from != inMillis && hasFraction && number >= firstDay && number < lastDay {
		return time.Time{}, wire.Errorf(wire.Invalid,
			"%.40s looks like a spreadsheet's day number; write it as 2024-01-15T09:30:00Z", text)
	}
	// The bounds keep the conversion exact, and are outside the years that are accepted.
	return time.UnixMilli(int64(min(max(number, -1e3), 1e15))), nil
}

// looksLikeOtherDate reports whether digits could be a date or a time of day that we don't read, since
// the order of its parts, or its century, is a guess.
func looksLikeOtherDate(text string) bool {
	// No program pads milliseconds with zeros.
	if len(text) > 1 && text[0] == '0' && text[1] != '.' {
		return true
	}
	for _, layout := range []string{"060102", "02012006", "01022006", "2006.01"} {
		if at, err := time.Parse(layout, text); err == nil && at.Year() >= 1900 && at.Year() < 2100 {
			return true
		}
	}
	// With a later year these digits are milliseconds of the 1980s or 1990s, which real events have.
	at, err := time.Parse("060102150405", text)
	return err == nil && at.Year() >= 2000 && at.Year() < 2032
}

// parseCompact reports whether digits look like a date. If so it reads them, or says why it does not.
func parseCompact(text string, from origin) (at time.Time, isDate bool, err error) {
	digits, _, _ := strings.Cut(text, ".")
	if len(digits) < yearDigits || len(digits) > secondDigits || strings.Trim(text, "0123456789.") != "" {
		return at, false, nil
	}
	year := digits[:yearDigits]
	if year < "1970" || year > "2099" {
		return at, false, nil
	}
	at, err = time.Parse(compactLayout[:len(digits)], text)
	valid := err == nil
	ambiguous := func(meaning, layout string) error {
		return wire.Errorf(wire.Invalid, "%.40s could be %s or Unix milliseconds; write the time as %s",
			text, meaning, at.Format(layout))
	}

	switch len(digits) {
	case yearDigits:
		return at, valid && from == inText, ambiguous("a year", time.DateOnly)
	case monthDigits:
		return at, valid && from == inText, ambiguous("a month", time.DateOnly)
	case minuteDigits:
		// As milliseconds this is a day in 1976, which a real event can have.
		return at, valid && from != inMillis, ambiguous("a compact date", time.RFC3339)
	case dayDigits, secondDigits:
		switch {
		case !valid && from != inText && len(digits) == dayDigits:
			return at, false, nil
		case !valid:
			return at, true, wire.Errorf(wire.Invalid, "%.40s looks like a compact date, but is no valid one", text)
		case from == inMillis:
			return at, true, wire.Errorf(wire.Invalid, "%.40s looks like a compact date; give it as timestamp: %q",
				text, at.Format(time.RFC3339))
		case from == inNumber && len(digits) == dayDigits:
			return at, true, ambiguous("a compact date", `"2006-01-02"`)
		}
		return at, true, nil
	}
	return at, false, nil
}
