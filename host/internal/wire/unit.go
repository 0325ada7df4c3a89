package wire

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Duration is a time.Duration that reads as "250ms" or "7d". It prints no unit above hours, so that
// programs of the first release can read it.
type Duration time.Duration

func (d Duration) String() string { return time.Duration(d).String() }

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	v, err := ParseDuration(string(text))
	if err != nil {
		return err
	}
	*d = Duration(v)
	return nil
}

// durationTerm matches one number and its unit.
var durationTerm = regexp.MustCompile(`([0-9.]+)([^0-9.]+)`)

// hoursPerUnit has the units that time.ParseDuration lacks.
var hoursPerUnit = map[string]int64{"d": 24, "w": 7 * 24}

// ParseDuration reads what time.ParseDuration does, and also days of 24 hours (7d) and weeks (2w). It passes over
// spaces, and refuses a negative duration.
func ParseDuration(text string) (time.Duration, error) {
	compact := strings.Join(strings.Fields(text), "")
	total, err := time.ParseDuration(compact)
	valid := err == nil && total >= 0
	if err != nil {
		total, valid = sumTerms(strings.TrimPrefix(compact, "+"))
	}
	if !valid {
		return 0, fmt.Errorf("%.80q is not a duration; write a number with its unit, such as 250ms, 30s or 7d", text)
	}
	return total, nil
}

func sumTerms(text string) (total time.Duration, valid bool) {
	for text != "" {
		term := durationTerm.FindStringSubmatch(text)
		if term == nil || !strings.HasPrefix(text, term[0]) {
			return 0, false
		}
		text = text[len(term[0]):]
		number, unit, factor := term[1], term[2], int64(1)
		if hours, isLong := hoursPerUnit[unit]; isLong {
			unit, factor = "h", hours
		}
		value, err := time.ParseDuration(number + unit)
		if err != nil || int64(value) > int64(math.MaxInt64-total)/factor {
			return 0, false
		}
		total += value * time.Duration(factor)
		valid = true
	}
	return total, valid
}

// Size is a number of bytes that reads and prints as "64MiB".
type Size int64

// String uses the largest unit that loses nothing.
func (s Size) String() string {
	unit := 0
	units := [...]string{"B", "KiB", "MiB", "GiB", "TiB"}
	for s != 0 && s%1024 == 0 && unit < len(units)-1 {
		s /= 1024
		unit++
	}
	return strconv.FormatInt(int64(s), 10) + units[unit]
}

// MarshalText implements encoding.TextMarshaler.
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error {
	v, err := humanize.ParseBytes(strings.TrimSpace(string(text)))
	// The library drops commas, so it would take "1,5GiB" for 15 GiB.
	if err != nil || v > math.MaxInt64 || strings.Contains(string(text), ",") {
		return fmt.Errorf("%q is not a size; write a number with its unit, such as 64MiB or 1.5GiB", text)
	}
	*s = Size(v)
	return nil
}
