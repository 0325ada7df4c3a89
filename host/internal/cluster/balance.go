package cluster

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// stuckPause is how long a container that would not move is left alone.
const stuckPause = 30 * time.Second

// balancer is what the leader remembers between steps. A new leader starts its clocks afresh.
type balancer struct {
	*Service
	deadSince map[uint64]time.Time
	stuck     map[control.Move]time.Time
	joined    int
	lastJoin  time.Time
}

func (s *Service) keepBalance() {
	b := &balancer{Service: s, deadSince: map[uint64]time.Time{}, stuck: map[control.Move]time.Time{}}
	s.repeat(b.step)
}

var errMore = errors.New("there may be more to do")

// step takes one step of repair, draining or rebalancing, if this node leads.
func (b *balancer) step(catalog *control.Catalog, seen *verdicts) (err error) {
	b.note(catalog)
	if catalog.Leader() != b.self.Node || seen.fenced || b.Serving() != nil {
		return nil
	}
	step, found := catalog.NextStep(control.Outlook{
		Lost: func(id uint64) bool {
			since, dead := b.deadSince[id]
			return dead && time.Since(since) >= b.ReplaceAfter
		},
		Stuck: func(m control.Move) bool { _, stuck := b.stuck[m]; return stuck },
		Calm:  time.Since(b.lastJoin) >= b.RebalanceDelay,
	})
	switch {
	case !found:
		return nil
	case step.Remove != 0:
		_, err = b.Control.Report(b.ctx, control.Removed, *catalog.Member(step.Remove))
		b.Logger.Info("removing a node for good", "node", step.Remove)
	case step.Move.To != 0:
		if _, err = b.migrate(b.ctx, migration{step.Move.Pool, step.Move.Container, step.Move.To}); err != nil && b.ctx.Err() == nil {
			b.Logger.Warn("a container stays where it is for now", "pool", step.Move.Pool, "container", step.Move.Container, "error", err)
			b.stuck[step.Move] = time.Now()
		}
		select {
		case <-time.After(b.MovePause):
		case <-b.ctx.Done():
		}
	default:
		if err = b.Control.Edit(b.ctx, step.Edit); err == nil && step.Edit.Node != 0 {
			b.Logger.Info("changing a group's replicas", "group", step.Edit.Group, "change", step.Edit.Kind, "node", step.Edit.Node)
		}
	}
	return errors.Join(err, errMore)
}

func (b *balancer) note(catalog *control.Catalog) {
	if joined := catalog.Joined(); joined != b.joined {
		b.joined, b.lastJoin = joined, time.Now()
	}
	for _, m := range catalog.Members {
		if _, known := b.deadSince[m.ID]; !m.Dead {
			delete(b.deadSince, m.ID)
		} else if !known {
			b.deadSince[m.ID] = time.Now()
		}
	}
	maps.DeleteFunc(b.stuck, func(_ control.Move, since time.Time) bool { return time.Since(since) > stuckPause })
}

// Direct has a node drained, no longer drained, or removed. The leader does the work after it returns.
func (s *Service) Direct(ctx context.Context, node uint64, event control.Event) error {
	if err := s.Control.Barrier(ctx); err != nil {
		return err
	}
	m := s.Control.Catalog().Member(node)
	if m == nil {
		return wire.Errorf(wire.NotFound, "there is no node %d", node)
	}
	_, err := s.Control.Report(ctx, event, *m)
	return err
}

// Rebalance has replicas and containers evened out over the nodes, wherever they were put.
func (s *Service) Rebalance(ctx context.Context) error {
	return s.Control.Edit(ctx, control.Edit{Kind: control.Respread, Count: control.SpreadNow})
}

// Grow raises the number of data groups.
func (s *Service) Grow(ctx context.Context, dataGroups int) error {
	return s.Control.Edit(ctx, control.Edit{Kind: control.Grow, Count: dataGroups})
}

// Layout describes the groups, and what is under way.
func (s *Service) Layout() wire.Layout {
	catalog := s.Control.Catalog()
	out := wire.Layout{Replicas: catalog.Layout.Replicas, Balanced: catalog.Balanced(), Groups: []wire.Group{}, Leaving: []wire.Departure{}}
	for number, h := range catalog.Layout.Groups {
		group := wire.Group{Number: number, Voters: append([]uint64{}, h.Voters...), Wanted: h.Want}
		if h.Holds(s.self.Node) {
			group.Leader = s.Groups.Group(uint32(number)).Leader()
		}
		out.Groups = append(out.Groups, group)
	}
	for _, name := range catalog.UserPools() {
		for _, at := range catalog.Pools[name].Containers {
			out.Groups[at.Group].Containers++
		}
	}
	for _, m := range slices.DeleteFunc(catalog.Present(), func(m *control.Member) bool { return !m.Draining }) {
		d := wire.Departure{Node: m.ID, Removing: m.Removing}
		d.Containers, d.Replicas = catalog.Left(m.ID)
		d.Drained = d.Containers == 0 && !catalog.Replaceable(m.ID)
		out.Leaving = append(out.Leaving, d)
	}
	return out
}
