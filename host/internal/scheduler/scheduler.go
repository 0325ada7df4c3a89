// Package scheduler runs jobs on cron schedules. Its container records each run before
// the run starts, and each step of a run is a call with an idempotency key that comes
// from that record. So whichever node owns the container can take the run up again.
package scheduler

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/scheduler/cron"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// What the Service's errors wrap.
var (
	ErrAlreadyRunning  = wire.Errorf(wire.Conflict, "already running")
	ErrNotRunning      = wire.Errorf(wire.Conflict, "the scheduler is not running")
	ErrInvalidCron     = cron.ErrInvalid
	ErrInvalidTimezone = cron.ErrTimezone
	ErrJobNotFound     = wire.Errorf(wire.NotFound, "there is no job")
)

// Service is one node's part in the scheduler.
type Service struct {
	container *system.Container
	builtins  map[string]builtin
	recorded  atomic.Bool // the container has every built-in job
	wake      chan struct{}

	edit       system.Func[edit, wire.Job]
	list       system.Func[query, listing]
	addMissing system.Func[map[string]wire.JobSpec, system.None]
	tick       system.Func[tick, agenda]
	report     system.Func[report, *run]

	// stopping ends when no more work may start.
	stopping context.Context
	stop     context.CancelFunc
	mu       sync.Mutex // also orders the start of a run against the wait for them
	state    wire.JobState
	runs     sync.WaitGroup
}

// New makes an idle Service. It takes changes to jobs, and runs none until Start.
func New(on system.Host) *Service {
	c := on.Container(control.SchedulerPool)
	s := &Service{container: c, builtins: map[string]builtin{}, wake: make(chan struct{}, 1), state: wire.JobIdle}
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.edit = system.Method(c, "edit", waking(s, applyEdit))
	s.list = system.Method(c, "list", listJobs)
	s.addMissing = system.Method(c, "add_missing", waking(s, addMissing))
	s.tick = system.Method(c, "tick", applyTick)
	s.report = system.Method(c, "report", waking(s, applyReport))
	return s
}

// waking has the worker look again after a method that wrote. The two are on the same
// node, and the worker's call takes its turn after that method.
func waking[In, Out any](s *Service, method func(*system.Txn, In) (Out, error)) func(*system.Txn, In) (Out, error) {
	return func(t *system.Txn, in In) (Out, error) {
		out, err := method(t, in)
		if t.Written() > 0 {
			select {
			case s.wake <- struct{}{}:
			default:
			}
		}
		return out, err
	}
}

// State gives idle, running or stopping.
func (s *Service) State() wire.JobState {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

func (s *Service) move(from, to wire.JobState) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	moved := s.state == from
	if moved {
		s.state = to
	}
	return moved
}

// Start has this node run jobs whenever it owns the container. Like its node, a Service starts once.
func (s *Service) Start() error {
	if s.stopping.Err() != nil {
		return fmt.Errorf("%w, and can't start again", ErrNotRunning)
	} else if !s.move(wire.JobIdle, wire.JobRunning) {
		return fmt.Errorf("the scheduler is %w", ErrAlreadyRunning)
	}
	s.container.WhileOwner(s.work)
	s.container.Go(s.ensureInTime)
	return nil
}

// Stop starts no more runs or steps, and waits for those under way until ctx ends.
// What is unfinished stays recorded for the container's next owner.
func (s *Service) Stop(ctx context.Context) (err error) {
	if !s.move(wire.JobRunning, wire.JobStopping) {
		return ErrNotRunning
	}
	s.stop()
	done := make(chan struct{})
	go func() {
		s.runs.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
		err = ctx.Err()
	}
	s.container.Close()
	s.move(wire.JobStopping, wire.JobIdle)
	return err
}
