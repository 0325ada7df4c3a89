package scheduler

import (
	"fmt"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const day = 24 * time.Hour

// expectTicks moves the clock to each time in turn, ends the runs that start, and compares their ticks.
func (r *rig) expectTicks(want string, times ...time.Duration) {
	r.Helper()
	got := []time.Duration{}
	for _, at := range times {
		for _, run := range r.at(at) {
			got = append(got, run.Scheduled.Sub(epoch))
			r.end("", run)
		}
	}
	if fmt.Sprint(got) != want {
		r.Errorf("at %v the ticks %v ran; want %s", times, got, want)
	}
}

func TestJobsGoOnAfterTheClockWasAhead(t *testing.T) {
	r := newRig(t)
	r.put("j", wire.JobSpec{Cron: "@hourly"})
	r.expectTicks("[1h0m0s 4h0m0s]", time.Hour, 4*time.Hour+time.Minute)
	r.expectTicks("[2h0m0s 3h0m0s 5h0m0s]", time.Hour+time.Minute, 2*time.Hour, 3*time.Hour, 4*time.Hour, 5*time.Hour)
}

func TestAJobThatWasMadeWhileTheClockWasAheadStartsNow(t *testing.T) {
	r := newRig(t)
	r.now = epoch.Add(365 * day)
	r.put("j", wire.JobSpec{Cron: "@daily"})
	r.expectTicks("[24h0m0s]", time.Minute, day)
}

func TestAClockThatWasBehindRunsNothingAgain(t *testing.T) {
	for _, schedule := range []string{"@daily", "@every 24h"} {
		r := newRig(t)
		r.put("j", wire.JobSpec{Cron: schedule})
		r.expectTicks("[]", time.Hour, -9000*day+time.Hour, 2*time.Hour) // nor a tick from before the job was made
		r.expectTicks("[24h0m0s 48h0m0s]", day, 2*day)
		r.expectTicks("[]", day-time.Hour, day, 2*day+time.Hour, -9000*day+time.Hour, 2*day+time.Hour)
		r.expectTicks("[72h0m0s]", 3*day-time.Second, 3*day)
	}
}

func TestANewScheduleOwesNothingToTheOld(t *testing.T) {
	r := newRig(t)
	r.put("j", wire.JobSpec{Cron: "@daily"})
	r.expectTicks("[24h0m0s 48h0m0s]", day, 2*day, day+time.Hour)
	r.put("j", wire.JobSpec{Cron: "@hourly"})
	r.expectTicks("[26h0m0s]", day+2*time.Hour)
}

func TestAJobThatAnEarlierReleaseSavedRunsNoTickAgain(t *testing.T) {
	r := newRig(t)
	r.put("j", wire.JobSpec{Cron: "@hourly"})
	r.expectTicks("[1h0m0s 2h0m0s]", time.Hour, 2*time.Hour)
	do(r, func(t *system.Txn, name string) (system.None, error) {
		b := openBook(t)
		j := b.job(name)
		j.Set, j.Settled = time.Time{}, nil
		b.save(j)
		return system.None{}, nil
	}, "j")
	r.expectTicks("[]", time.Minute, time.Hour, 2*time.Hour)
	r.expectTicks("[9h0m0s 3h0m0s]", 9*time.Hour, 2*time.Hour, 3*time.Hour)
}

func TestManyJobsArePlannedAgainInSteps(t *testing.T) {
	r := newRig(t)
	r.now = epoch.Add(365 * day)
	const jobs = 2*jobsPerStep + 1
	for i := range jobs {
		r.put(fmt.Sprint("j", i), wire.JobSpec{Cron: "@daily"})
	}
	r.at(time.Minute)
	for i := range jobs {
		if next := r.edit(verbGet, fmt.Sprint("j", i)).NextRun; !next.Equal(epoch.Add(day)) {
			t.Fatalf("job %d next runs at %s", i, next)
		}
	}
}

func TestNoJumpRunsATickTwiceOrStopsAJob(t *testing.T) {
	random := testkit.Random(t)
	for _, schedule := range []string{"@every 1s", "* * * * * *", "@every 7s"} {
		r := newRig(t)
		r.put("j", wire.JobSpec{Cron: schedule})
		ran := map[time.Time]bool{}
		var elapsed time.Duration
		// pass lets some seconds go by on a clock that is off, and counts the runs.
		pass := func(seconds int, off time.Duration) (runs int) {
			for range seconds {
				elapsed += time.Second
				for _, run := range r.at(elapsed + off) {
					if ran[run.Scheduled] {
						t.Fatalf("%s: the tick %s ran twice", schedule, run.Scheduled)
					}
					ran[run.Scheduled] = true
					runs++
					r.end("", run)
				}
			}
			return runs
		}
		for range 3 * maxGaps {
			// Hours or days either way, and back to the present by way of nodes whose clocks differ a little.
			far := time.Duration(4+random.IntN(200)) * time.Hour * time.Duration(1-2*random.IntN(2))
			pass(1+random.IntN(20), far)
			pass(random.IntN(10), time.Duration(random.IntN(40)-20)*time.Second)
			if pass(40, 0) == 0 {
				t.Fatalf("%s: no tick ran after a jump of %s", schedule, far)
			}
			pass(20, 0)
		}
	}
}
