package courier

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFullBacklogIsOfferedLessAndLessOften(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var h holdups
		h.noteRefused("log", 7, 0)
		if h.window("log") != 7 || !h.pauses("log") || h.window("other") != offerCount || h.pauses("other") {
			t.Errorf("after a refusal it has %+v", h.byName["log"])
		}
		var pause time.Duration
		for range 10 {
			pause = h.noteRefused("log", 0, 0)
		}
		if pause != 5*time.Second || h.window("log") != 1 {
			t.Errorf("after refusals of everything it pauses for %s, and offers %d", pause, h.window("log"))
		}
		h.endPause("log")
		for range 8 {
			h.noteTaken("log", h.window("log"), true)
		}
		if len(h.byName) != 0 {
			t.Errorf("once all is taken again it has %+v", h.byName["log"])
		}
	})
}

func TestRefusalsOfManySubscriptionsAreSpacedOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			count, size int
			want        time.Duration
		}{{count: 10_000, want: 10 * time.Second}, {count: 80, size: 1 << 20, want: 10*time.Second + 80*time.Millisecond}} {
			h := holdups{byName: map[string]*holdup{}}
			var last time.Duration
			for i := range c.count {
				name := fmt.Sprint("room", i)
				h.byName[name] = &holdup{refusals: refusalsOutOfLine}
				last = h.noteRefused(name, 0, c.size)
			}
			if pause := h.noteRefused("moving", 1, 0); pause > time.Second {
				t.Errorf("one that makes progress pauses for %s", pause)
			}
			if last != c.want {
				t.Errorf("the last of %d refusals of %d bytes pauses for %s", c.count, c.size, last)
			}
		}
	})
}
