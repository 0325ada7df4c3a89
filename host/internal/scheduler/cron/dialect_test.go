package cron

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

var otherDialects = map[string]string{
	"15 10 * * ? *":               `write "15 10 * * *"`,
	"TZ=Asia/Tokyo 0/5 * * * ? *": `write "0/5 * * * *"`,
	"0 18 ? * MON-FRI *":          `write "0 18 * * mon-fri"`,
	"cron(0 8 1 * ? *)":           `write "0 8 1 * *"`,
	"0 18 ? * 2 *":                "weekdays as names",
	"0 8 L * ? *":                 "write five fields",
	"0 8 * * * 2031":              "without the year",
	"rate(5 minutes)":             "@every 5m",
	"0 0 9 ? * 2-6":               "Sunday in Quartz",
}

func TestOtherDialectsAreRefusedWithTheRemedy(t *testing.T) {
	for text, want := range otherDialects {
		if err := CheckDialect(text); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v; want %s", text, err, want)
		}
	}
}

func TestWhatHasOneReadingIsAccepted(t *testing.T) {
	for _, text := range []string{
		"0 12 * * * *", "0 0 12 * * ?", "0 0 12 ? * *", "0 0 9 ? * MON-FRI", "0 0 9 * * 1-5", "0 0 9 ? * 0,6",
		"0 0 9 ? * */2", "0 0 9 ? * 1-7", "0 12 * * ?", "0 12 ? * 1", "? ? ? ? ? ?", "@every 1h 1m 1s 0s 0s",
	} {
		_, err := Parse(text, "")
		if err = errors.Join(err, CheckDialect(text)); err != nil {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestStoredAndLongSchedulesFire(t *testing.T) {
	start := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for text, want := range map[string]time.Duration{"15 10 * * ? *": 615 * time.Second, "@every 7d": 168 * time.Hour} {
		s, err := Parse(text, "")
		testkit.Check(t, err)
		if got := s.Next(start).Sub(start); got != want {
			t.Errorf("%q fires after %s; want %s", text, got, want)
		}
	}
}

// FuzzCheckDialect checks that an expression which is offered as a remedy is accepted.
func FuzzCheckDialect(f *testing.F) {
	for text := range otherDialects {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, remedy, offered := strings.Cut(otherReading(strings.Fields(text)), `; write "`)
		if !offered {
			return
		}
		remedy, _, _ = strings.Cut(remedy, `"`)
		_, err := Parse(remedy, "")
		testkit.Check(t, errors.Join(err, CheckDialect(remedy)))
	})
}
