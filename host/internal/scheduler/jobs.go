package scheduler

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/scheduler/cron"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Status lists, by name, the jobs after one that the caller may see. A limit of 0 means a full page.
func (s *Service) Status(ctx context.Context, who access.Caller, after string, limit int) (wire.JobList, error) {
	if limit < 0 || limit > maxPageSize {
		return wire.JobList{}, wire.Errorf(wire.Invalid, "limit is %d; it must be from 1 to %d", limit, maxPageSize)
	}
	if err := s.EnsureBuiltins(ctx); err != nil {
		return wire.JobList{}, err
	}
	q := query{After: after, Limit: cmp.Or(limit, maxPageSize), Reach: who.Pools, Stepwise: true}
	page, err := s.listPage(system.OnBehalfOf(ctx, who.Name), q)
	page.Scheduler = s.State()
	return page, err
}

// listPage gathers a page in as many calls as it takes to pass over the jobs of other pools.
func (s *Service) listPage(ctx context.Context, q query) (wire.JobList, error) {
	page := wire.JobList{Jobs: []wire.Job{}}
	for size := 0; ; {
		part, err := s.list(ctx, q)
		if err != nil {
			return wire.JobList{}, err
		}
		for _, j := range part.Jobs {
			if len(page.Jobs) == q.Limit || size >= batchSize {
				page.Next = page.Jobs[len(page.Jobs)-1].Name
				return page, nil
			}
			page.Jobs = append(page.Jobs, j)
			size += len(j.Input)
		}
		if part.Resume == "" {
			page.Next = part.Next
			return page, nil
		}
		q.After = part.Resume
	}
}

// Put makes a job or replaces its spec. It keeps the job's history, and unless the spec has a State,
// whether it is paused.
func (s *Service) Put(ctx context.Context, who access.Caller, name string, spec wire.JobSpec) (wire.Job, error) {
	spec = withDefaults(spec)
	if refusal := cron.CheckDialect(spec.Cron); refusal != nil {
		// A job that already has such a schedule keeps it, and its other fields can still be changed.
		old, err := s.Job(ctx, who, name)
		if err != nil && wire.CodeOf(err) != wire.NotFound {
			return wire.Job{}, err
		}
		if old.Cron != spec.Cron {
			return wire.Job{}, refusal
		}
	}
	err := checkSpec(spec)
	if err == nil && spec.Pool != "" {
		if err = who.RequirePool(spec.Pool); err == nil {
			err = s.checkPool(ctx, spec.JobCall)
		}
	}
	if err != nil {
		return wire.Job{}, err
	}
	if s.container.Control.Catalog().Protocol() == 1 {
		return s.putByProtocol1(ctx, who, name, spec)
	}
	return s.apply(ctx, who, edit{Verb: verbPut, Name: name, Spec: spec})
}

// putByProtocol1 is for a cluster in which the scheduler may be on a node of the first release.
// That node passes over a spec's State, and can't read an interval in days or weeks.
func (s *Service) putByProtocol1(
	ctx context.Context, who access.Caller, name string, spec wire.JobSpec,
) (wire.Job, error) {
	_, interval, _ := strings.Cut(strings.ToLower(spec.Cron), "@every")
	if strings.ContainsAny(interval, "dw") {
		return wire.Job{}, wire.Errorf(wire.Conflict, "until every node is upgraded, write @every in hours, as in 168h")
	}
	if spec.State == wire.JobPaused {
		_, err := s.Pause(ctx, who, name)
		if wire.CodeOf(err) == wire.NotFound {
			err = wire.Errorf(wire.Conflict, "until every node is upgraded, a new job can't start out paused; "+
				"make it with a schedule that is far off, such as @every 8000h, and then send this spec again")
		}
		if err != nil {
			return wire.Job{}, err
		}
	}
	job, err := s.apply(ctx, who, edit{Verb: verbPut, Name: name, Spec: spec})
	if err == nil && job.State == wire.JobPaused && spec.State != "" && spec.State != wire.JobPaused {
		return s.Resume(ctx, who, name)
	}
	return job, err
}

// Job describes one, with its history.
func (s *Service) Job(ctx context.Context, who access.Caller, name string) (wire.Job, error) {
	return s.apply(ctx, who, edit{Verb: verbGet, Name: name})
}

// Delete removes a job. A run under way ends after its present step.
func (s *Service) Delete(ctx context.Context, who access.Caller, name string) error {
	_, err := s.apply(ctx, who, edit{Verb: verbDelete, Name: name})
	return err
}

// Pause has a job skip its ticks. A run under way goes on.
func (s *Service) Pause(ctx context.Context, who access.Caller, name string) (wire.Job, error) {
	return s.apply(ctx, who, edit{Verb: verbPause, Name: name})
}

// Resume undoes Pause.
func (s *Service) Resume(ctx context.Context, who access.Caller, name string) (wire.Job, error) {
	return s.apply(ctx, who, edit{Verb: verbResume, Name: name})
}

// RunNow starts a run, even of a paused job, and does not wait for it.
func (s *Service) RunNow(ctx context.Context, who access.Caller, name string) (wire.Job, error) {
	return s.apply(ctx, who, edit{Verb: verbRun, Name: name})
}

func (s *Service) apply(ctx context.Context, who access.Caller, e edit) (wire.Job, error) {
	if err := wire.CheckName("job", e.Name); err != nil {
		return wire.Job{}, err
	}
	if err := s.EnsureBuiltins(ctx); err != nil {
		return wire.Job{}, err
	}
	e.Reach = who.Pools
	described, err := s.edit(system.OnBehalfOf(ctx, who.Name), e)
	// Only an error's code and text come back from another node.
	switch code := wire.CodeOf(err); {
	case code == wire.NotFound:
		err = fmt.Errorf("%w %q", ErrJobNotFound, e.Name)
	case code == wire.Conflict && e.Verb == verbRun:
		err = fmt.Errorf("the job %s is %w, as often as its overlap allows", e.Name, ErrAlreadyRunning)
	}
	return described, err
}
