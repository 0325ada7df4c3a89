package deploy

import (
	"context"
	"fmt"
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

// sighting is when, on the monotonic clock, this node first reviewed the rollout that started at some time of day.
type sighting struct{ started, at time.Time }

// WatchRollouts ends each rollout as its counts say, whenever this node leads, until ctx ends.
func (s *Service) WatchRollouts(ctx context.Context) {
	firstSeen := map[string]sighting{} // by module
	for ctx.Err() == nil {
		catalog := s.Control.Catalog()
		var again <-chan time.Time
		for _, m := range catalog.Modules {
			if code, running := m.Staged(); running && catalog.Leader() == s.Node {
				again = time.After(reviewPause)
				if !firstSeen[m.Name].started.Equal(m.Rollout.Started) {
					firstSeen[m.Name] = sighting{started: m.Rollout.Started, at: time.Now()}
				}
				// Started is in the future if the clock has been set back since.
				age := max(s.Pools.Now().Sub(m.Rollout.Started), time.Since(firstSeen[m.Name].at))
				if state, reason := verdict(*m.Rollout, s.Trial(ctx, code), age); state != wire.RolloutRunning {
					finish := s.Audit("rollout", "", fmt.Sprintf("%s %s", code, state))
					_, err := s.endRollout(ctx, m.Name, code.Version, state, reason)
					if finish(reason, err); wire.CodeOf(err) == wire.BadModule || wire.CodeOf(err) == wire.Denied { // it can't go to the other containers
						_, _ = s.endRollout(ctx, m.Name, code.Version, wire.RolloutRolledBack, err.Error()) // there is a next review
					}
				}
			}
		}
		select {
		case <-again:
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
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
