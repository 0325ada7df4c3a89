package wire

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"
)

func TestSize(t *testing.T) {
	for text, want := range map[string]Size{"0": 0, "1000": 1000, "64MiB": 64 << 20, " 64 mib ": 64 << 20, "1.5GiB": 3 << 29, "2MB": 2e6} {
		var got Size
		if err := got.UnmarshalText([]byte(text)); err != nil || got != want {
			t.Errorf("%q gave %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "-1", "much", "1,5GiB", "9EiB", "5 furlongs"} {
		if err := new(Size).UnmarshalText([]byte(text)); !strings.Contains(fmt.Sprint(err), "is not a size") {
			t.Errorf("%q gave %v", text, err)
		}
	}
	for size, want := range map[Size]string{0: "0B", 1025: "1025B", 3 << 29: "1536MiB", 1 << 50: "1024TiB", math.MaxInt64: "9223372036854775807B"} {
		var back Size
		text, err := size.MarshalText()
		if err = errors.Join(err, back.UnmarshalText(text)); err != nil || string(text) != want || back != size {
			t.Errorf("%d prints as %s and reads back as %d, %v", size, text, back, err)
		}
	}
}

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{"0": 0, "250ms": 250 * time.Millisecond, "30 s": 30 * time.Second, "1h 30m": 90 * time.Minute} {
		var got Duration
		if err := got.UnmarshalText([]byte(text)); err != nil || got != Duration(want) {
			t.Errorf("%q gave %s, %v; want %s", text, got, err, want)
		}
	}
	for _, text := range []string{"", "5", "-1s", "1,5s", "soon"} {
		if err := new(Duration).UnmarshalText([]byte(text)); !strings.Contains(fmt.Sprint(err), "is not a duration") {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestStatuses(t *testing.T) {
	for code, want := range map[Code]int{
		"invalid": 400, "unauthenticated": 401, "denied": 403, "not_found": 404, "conflict": 409, "too_large": 413,
		"plugin_error": 422, "bad_module": 422, "overloaded": 429, "plugin_trap": 500, "internal": 500,
		"unavailable": 503, "plugin_timeout": 504, "outcome_unknown": 504, "disk_full": 507,
	} {
		if got := code.Status(); got != want {
			t.Errorf("%s has the status %d; want %d", code, got, want)
		}
	}
}

func TestCodesSurviveWrapping(t *testing.T) {
	if got := CodeOf(nil); got != "" {
		t.Errorf("nil has the code %q", got)
	}
	if got := CodeOf(errors.New("plain")); got != Internal {
		t.Errorf("a plain error has the code %q", got)
	}
	text, err := json.Marshal(ErrorBody{AsError(fmt.Errorf("pool p: %w", Errorf(NotFound, "no %s", "method")))})
	if want := `{"error":{"code":"not_found","message":"pool p: no method"}}`; err != nil || string(text) != want {
		t.Errorf("got %s, %v", text, err)
	}
}

func TestPoolSpecAsJSON(t *testing.T) {
	for want, spec := range map[string]PoolSpec{
		`{"module":"m","public":false}`: {Module: "m"},
		`{"module":"m","containers":2,"config":{"a":"1"},"public":true,"limits":{"timeout":"5s","memory":"64MiB"}}`: {
			Module: "m", Containers: 2, Config: PluginConfig{"a": "1"}, Public: true, Limits: Limits{Timeout: Duration(5 * time.Second), Memory: 64 << 20},
		},
	} {
		if text, err := json.Marshal(spec); err != nil || string(text) != want {
			t.Errorf("got %s, %v; want %s", text, err, want)
		}
	}
}
