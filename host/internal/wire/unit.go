package wire

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Duration is a time.Duration that reads and prints as "250ms" or "30s".
type Duration time.Duration

func (d Duration) String() string { return time.Duration(d).String() }

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	v, err := time.ParseDuration(strings.Join(strings.Fields(string(text)), ""))
	if err != nil || v < 0 {
		return fmt.Errorf("%q is not a duration; write a number with its unit, such as 250ms or 30s", text)
	}
	*d = Duration(v)
	return nil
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
