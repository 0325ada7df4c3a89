package scheduler

import (
	"context"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// ensureAfter is how long a node runs before it makes the container that nobody has asked for.
const ensureAfter = time.Hour

// Run tells a built-in job why it runs.
type Run struct {
	// Scheduled is the tick, or when a Manual run was asked for.
	Scheduled time.Time
	Manual    bool
}

type builtin struct {
	cron string
	run  func(context.Context, Run) error
}

// Builtin adds a job whose body is Go. It must come before Start. run's context ends at
// the job's timeout, at a stop, and when the container leaves this node. After the last
// two, and after a crash, the same Run is given again, so run must be safe to repeat.
func (s *Service) Builtin(name, cron string, run func(ctx context.Context, r Run) error) {
	s.builtins[name] = builtin{cron, run}
}

// EnsureBuiltins records the built-in jobs that are not yet recorded, which sets them going.
func (s *Service) EnsureBuiltins(ctx context.Context) error {
	if s.recorded.Load() {
		return nil
	}
	specs := map[string]wire.JobSpec{}
	for name, b := range s.builtins {
		specs[name] = withDefaults(wire.JobSpec{Cron: b.cron})
	}
	_, err := s.addMissing(ctx, specs)
	if err == nil {
		s.recorded.Store(true)
	}
	return err
}

func (s *Service) ensureInTime(ctx context.Context) {
	if system.Sleep(ctx, ensureAfter) {
		s.container.Retry(ctx, "making its container", func() error { return s.EnsureBuiltins(ctx) })
	}
}

func (s *Service) runBuiltin(ctx context.Context, r *run, deadline time.Time) error {
	b, known := s.builtins[r.Job]
	if !known {
		return fmt.Errorf("node %d has no built-in job %s; it may run another release", s.container.Router.Node, r.Job)
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	return b.run(ctx, r.Run)
}
