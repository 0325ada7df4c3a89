package host

import (
	"errors"
	"testing"

	"github.com/meshhost/meshhost/host/internal/scheduler"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestSchedulerStatesAndErrors(t *testing.T) {
	n, err := New(Config{})
	testkit.Check(t, err)
	testkit.Check(t, n.Start(t.Context()))
	defer func() { testkit.Check(t, n.Close()) }()
	s, ctx := n.api.Load().Scheduler, t.Context()
	admin, err := n.api.Load().Access.Identify(n.Token())
	testkit.Check(t, err)
	expect := func(err, want error, state wire.JobState) {
		t.Helper()
		if !errors.Is(err, want) || s.State() != state {
			t.Errorf("got %v in state %s; want %v in %s", err, s.State(), want, state)
		}
	}
	expect(s.Start(), scheduler.ErrAlreadyRunning, wire.JobRunning)
	expect(s.Stop(ctx), nil, wire.JobIdle)
	expect(s.Stop(ctx), scheduler.ErrNotRunning, wire.JobIdle)
	expect(s.Start(), scheduler.ErrNotRunning, wire.JobIdle)

	_, err = s.Pause(ctx, admin, "none")
	expect(err, scheduler.ErrJobNotFound, wire.JobIdle)
	_, err = s.Put(ctx, admin, "compaction", wire.JobSpec{Cron: "soon"})
	expect(err, scheduler.ErrInvalidCron, wire.JobIdle)
	_, err = s.Put(ctx, admin, "compaction", wire.JobSpec{Cron: "@daily", Timezone: "Here"})
	expect(err, scheduler.ErrInvalidTimezone, wire.JobIdle)
	_, err = s.RunNow(ctx, admin, "compaction") // which waits for a scheduler that runs
	expect(err, nil, wire.JobIdle)
	_, err = s.RunNow(ctx, admin, "compaction")
	expect(err, scheduler.ErrAlreadyRunning, wire.JobIdle)
}
