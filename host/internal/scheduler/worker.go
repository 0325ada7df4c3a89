package scheduler

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxNoteSize is where a run's output and error are cut for its history.
const maxNoteSize = 512

// untilStopping gives a context for what a stop should not wait for.
func (s *Service) untilStopping(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(ctx)
	release := context.AfterFunc(s.stopping, cancel)
	return ctx, func() { release(); cancel() }
}

// work launches each recorded run, for one term as the container's owner.
func (s *Service) work(term context.Context) {
	ctx, done := s.untilStopping(term)
	defer done()
	s.container.Retry(ctx, "recording the built-in jobs", func() error { return s.EnsureBuiltins(ctx) })
	now := s.container.Router.Pools.Now
	in := tick{Since: now(), NewTerm: true}
	var todo agenda
	ask := func() (err error) {
		// After the clock has gone back, every tick would seem to have passed while the scheduler was down.
		if at := now().Round(0); in.Since.After(at) {
			in.Since = at
		}
		in.Upgraded = s.container.Control.Catalog().Protocol() > 1
		todo, err = s.tick(ctx, in)
		if err != nil {
			in.Since = now()
			return err
		}
		in.NewTerm = false
		return nil
	}
	for ctx.Err() == nil && s.container.Retry(ctx, "starting due jobs", ask) {
		for _, r := range todo.Runs {
			in.Known = r.Serial
			s.launch(term, r)
		}
		select {
		case <-ctx.Done():
		case <-s.wake:
		case <-time.After(todo.Rest):
		}
	}
}

func (s *Service) launch(term context.Context, r *run) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state == wire.JobRunning {
		s.runs.Go(func() { s.drive(term, r) })
	}
}

// drive takes a run to its end, or as far as the term and a stop allow.
func (s *Service) drive(term context.Context, r *run) {
	ctx, done := s.untilStopping(term)
	defer done()
	deadline := time.Now().Add(time.Duration(r.Timeout))
	for r != nil && ctx.Err() == nil {
		result := report{Serial: r.Serial, Step: r.Step}
		var failure error
		settled := s.container.Retry(ctx, "running the job "+r.Job, func() error {
			if r.Call.Pool == "" {
				if failure = s.runBuiltin(ctx, r, deadline); ctx.Err() != nil {
					return failure
				}
				return nil
			}
			result.Output, result.More, failure = s.call(term, r, deadline)
			// Only the pool's container can tell whether the step took effect, so it is asked
			// until it answers, even past the deadline.
			if code := wire.CodeOf(failure); code == wire.Unavailable || code == wire.OutcomeUnknown || code == wire.Overloaded || term.Err() != nil {
				return failure
			}
			return nil
		})
		if !settled {
			return
		}
		if failure != nil {
			if !time.Now().Before(deadline) {
				failure = fmt.Errorf("the run passed its timeout of %s: %w", r.Timeout, failure)
			}
			result.Error = cmp.Or(shorten(failure.Error()), "the job failed without a message")
			s.container.Logger.Warn("a job failed", "job", r.Job, "error", result.Error)
		} else if !result.More {
			result.Output = []byte(shorten(string(result.Output)))
		}
		s.container.Retry(ctx, "recording a run", func() (err error) {
			r, err = s.report(term, result)
			return err
		})
	}
}

// call runs a step in the job's pool, or learns how an earlier attempt at it ended.
func (s *Service) call(ctx context.Context, r *run, deadline time.Time) (output []byte, more bool, err error) {
	router := s.container.Router
	p, err := router.Pools.FindPool(ctx, r.Call.Pool)
	if err != nil {
		return nil, false, err
	}
	call := pool.Call{Method: r.Call.Method, Key: r.Call.Key, ID: fmt.Sprint(r.ID, "/", r.Step), Input: []byte(r.Call.Input), Deadline: deadline}
	if call.Method == "" {
		call.Method, call.Callback = abi.Job.String(), abi.Job
		call.Input = abi.Marshal(&abi.JobRun{Name: r.Job, Scheduled: r.Scheduled.UnixNano(), Input: call.Input, Checkpoint: r.Checkpoint})
	}
	answer, err := router.Call(ctx, p, route.To{}, call)
	if output = answer.Output; err == nil && call.Callback == abi.Job {
		output, more = pool.SplitJobReply(output)
	}
	return output, more, err
}

func shorten(text string) string {
	if len(text) > maxNoteSize {
		text = text[:maxNoteSize] + "…"
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}
