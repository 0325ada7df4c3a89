package clock

import (
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestWhichStepsAreFollowed(t *testing.T) {
	const day = 24 * time.Hour
	// In each phase the machine's clock is off by some amount for a while. At its end, the node is off by want.
	type phase struct{ off, lasts, want time.Duration }
	for name, phases := range map[string][]phase{
		"small steps, at once":   {{0, time.Hour, 0}, {MaxStep, 0, MaxStep}, {MaxStep, 2 * time.Second, MaxStep}, {0, 0, 0}},
		"not a brief jump ahead": {{0, time.Hour, 0}, {day, 0, 0}, {day, Patience - time.Second, 0}, {0, time.Hour, 0}},
		"not a brief jump back":  {{0, time.Hour, 0}, {-50 * 365 * day, Patience - time.Second, 0}, {0, 0, 0}},
		"not two brief jumps":    {{0, time.Hour, 0}, {day, 40 * time.Second, 0}, {0, 2 * time.Second, 0}, {day, 40 * time.Second, 0}},
		"a jump that lasts, and its correction": {
			{0, time.Hour, 0}, {day, Patience + 2*time.Second, day}, {day, time.Hour, day},
			{0, time.Second, day}, {0, Patience + time.Second, 0},
		},
		"an early correction, soon": {{day, 5 * time.Second, day}, {0, 9 * time.Second, 0}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var off atomic.Int64
				off.Store(int64(phases[0].off))
				steady := New(func() time.Time { return time.Now().Add(time.Duration(off.Load())) })
				go steady.Watch(t.Context(), slog.New(slog.DiscardHandler))
				for i, p := range phases {
					off.Store(int64(p.off))
					time.Sleep(p.lasts)
					synctest.Wait()
					if got := time.Until(steady.Now()); got != p.want {
						t.Errorf("after phase %d the node is off by %s, want %s", i, got, p.want)
					}
				}
			})
		})
	}
}

func TestANewTimeDestroysNothingThatIsLongOverdue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		steady, start := New(time.Now), time.Now()
		expect := func(deadline time.Duration, want bool) {
			t.Helper()
			if got := steady.Passed(start.Add(deadline)); got != want {
				t.Errorf("%s after the start, Passed(%s) is %t", time.Since(start), deadline, got)
			}
		}
		time.Sleep(Patience / 2)
		expect(-time.Hour, false)
		expect(time.Second, true)
		expect(time.Hour, false)
		time.Sleep(Patience / 2)
		expect(-time.Hour, true)
		expect(time.Hour, false)
	})
}
