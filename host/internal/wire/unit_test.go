package wire

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

const day = 24 * time.Hour

var durations = map[string]time.Duration{
	"7d": 7 * day, "1.5d": 36 * time.Hour, "2w": 14 * day, "1w 1d 1h 1µs": 8*day + time.Hour + time.Microsecond,
	"010d": 10 * day, "+1d": day, "0d": 0, "0": 0, "250ms": 250 * time.Millisecond, "106751d": 106751 * day,
}

var notDurations = []string{
	"", "d", "7", "7dd", "1d5", "-1d", "-1s", "1d-1h", "x1d", "1,5d", "1y", "106752d", "9999w9999w",
}

func TestParseDuration(t *testing.T) {
	for text, want := range durations {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("%q gave %s, %v; want %s", text, got, err, want)
		}
	}
	for _, text := range notDurations {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("%q gave %s", text, got)
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		days, rest := random.IntN(100_000), time.Duration(random.Int64N(int64(day)))
		text := fmt.Sprintf("%dd%s", days, rest)
		if got, err := ParseDuration(text); got != time.Duration(days)*day+rest || err != nil {
			t.Fatalf("%q gave %s, %v", text, got, err)
		}
	}
}

// FuzzParseDuration checks that what the standard library reads keeps its value, and that it reads what is printed.
func FuzzParseDuration(f *testing.F) {
	for text := range durations {
		f.Add(text)
	}
	for _, text := range notDurations {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := ParseDuration(text)
		if want, refusal := time.ParseDuration(text); refusal == nil && want >= 0 && (err != nil || got != want) {
			t.Fatalf("got %s, %v; want %s", got, err, want)
		}
		if again, err := time.ParseDuration(Duration(got).String()); got < 0 || again != got || err != nil {
			t.Fatalf("%s came back as %s, %v", got, again, err)
		}
	})
}
