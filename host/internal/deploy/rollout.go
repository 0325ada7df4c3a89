package deploy

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	reviewPause = 500 * time.Millisecond
	// minFaults keeps one early trap from ending a rollout, unless its threshold is 0 or its time is up.
	minFaults = 3
)

// verdict gives the state that a rollout should be in, and why.
func verdict(r wire.Rollout, t pool.Trial, age time.Duration) (wire.RolloutState, string) {
	reason := fmt.Sprintf("%d of %d callbacks trapped or timed out, and the threshold is %d%%", t.Faults, t.Runs, r.Threshold)
	over := age >= time.Duration(r.Observe)
	switch {
	case t.Faults*100 > t.Runs*uint64(r.Threshold) && (t.Faults >= minFaults || r.Threshold == 0 || over):
		return wire.RolloutRolledBack, reason
	case over && t.Runs > 0:
		return wire.RolloutPromoted, reason
	}
	return wire.RolloutRunning, ""
}

// WatchRollouts ends each rollout as its counts say, whenever this node leads, until ctx ends. Each has a
// goroutine of its own, because a promotion runs plugins' callbacks.
func (s *Service) WatchRollouts(ctx context.Context) {
	var reviews sync.WaitGroup
	defer reviews.Wait()
	// A module that is deleted and loaded again counts its versions anew, so the start tells rollouts apart too.
	type identity struct {
		code    control.Code
		started int64
	}
	watched := map[identity]context.CancelFunc{}
	for ctx.Err() == nil {
		catalog, kept := s.Control.Catalog(), map[identity]context.CancelFunc{}
		for _, m := range catalog.Modules {
			code, running := m.Staged()
			if !running || catalog.Leader() != s.Node {
				continue
			}
			id := identity{code, m.Rollout.Started.UnixNano()}
			stop := watched[id]
			if stop == nil {
				var watching context.Context
				watching, stop = context.WithCancel(ctx)
				reviews.Go(func() { s.watchRollout(watching, code, *m.Rollout) })
			}
			kept[id] = stop
			delete(watched, id)
		}
		for _, stop := range watched {
			stop()
		}
		watched = kept
		select {
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
	}
}

// watchRollout reviews one rollout until ctx ends.
func (s *Service) watchRollout(ctx context.Context, code control.Code, rollout wire.Rollout) {
	firstSeen := time.Now()
	for ctx.Err() == nil {
		// Started is in the future if the clock has been set back since.
		age := max(s.Pools.Now().Sub(rollout.Started), time.Since(firstSeen))
		trial := s.countTrial(ctx, code)
		state, reason := verdict(rollout, trial, age)
		if state != wire.RolloutRunning && ctx.Err() == nil {
			s.conclude(ctx, code, state, reason)
		}
		select {
		case <-time.After(reviewPause):
		case <-ctx.Done():
		}
	}
}

// countTrial asks for one rollout's counts at a time, since that takes a connection to every node.
func (s *Service) countTrial(ctx context.Context, code control.Code) pool.Trial {
	if err := s.counting.Take(ctx, code.Module, 1); err != nil {
		return pool.Trial{}
	}
	defer s.counting.Release(code.Module, 1)
	return s.Trial(ctx, code)
}

// conclude ends a rollout. If that fails, the next review tries again.
func (s *Service) conclude(ctx context.Context, code control.Code, state wire.RolloutState, reason string) {
	finish := s.Audit("rollout", "", fmt.Sprintf("%s %s", code, state))
	_, err := s.endRollout(ctx, code.Module, code.Version, state, reason)
	finish(reason, err)
	if wire.CodeOf(err) == wire.BadModule || wire.CodeOf(err) == wire.Denied { // it can't go to the other containers
		_, _ = s.endRollout(ctx, code.Module, code.Version, wire.RolloutRolledBack, err.Error())
	}
}

// Promote gives a staged version to all containers now.
func (s *Service) Promote(ctx context.Context, name string) (wire.ModuleVersion, error) {
	return s.endRollout(ctx, name, 0, wire.RolloutPromoted, "by hand")
}

func (s *Service) endRollout(ctx context.Context, name string, version int, state wire.RolloutState, reason string) (wire.ModuleVersion, error) {
	catalog, err := s.change(ctx, func(c *control.Catalog) (edit, error) {
		change, err := c.EndRollout(name, version, state, reason)
		return edit{Change: change}, err
	})
	if err != nil {
		return wire.ModuleVersion{}, err
	}
	return describeModule(catalog, catalog.Modules[name]).ModuleVersion, nil
}
