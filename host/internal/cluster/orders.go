package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Direct has a node drained, no longer drained, or removed. The leader does the work after it returns.
func (s *Service) Direct(ctx context.Context, node uint64, event control.Event) error {
	if err := s.Control.Barrier(ctx); err != nil {
		return s.withQuorumAdvice(err)
	}
	m := s.Control.Catalog().Member(node)
	if m == nil {
		return wire.Errorf(wire.NotFound, "there is no node %d", node)
	}
	_, err := s.Control.Report(ctx, event, *m)
	return err
}

// RemoveLost starts the removal of a node whose data is gone for good. Unlike a plain removal
// it works in groups that have only one other voter, which therefore have no quorum.
func (s *Service) RemoveLost(ctx context.Context, node uint64) error {
	switch m := s.Control.Catalog().Member(node); {
	case m == nil:
		return wire.Errorf(wire.NotFound, "there is no node %d", node)
	case m.Removed:
		return nil
	case s.detector.verdicts.Load().state(node) != wire.NodeDead || s.Mesh.Linked(node):
		return wire.Errorf(wire.Conflict, "node %d is running, or has only just stopped; only a dead node can be declared lost", node)
	}
	// The removal can't commit before the control group has a quorum again.
	err := s.Control.Outlive(node)
	if err == nil {
		s.Logger.Warn("the cluster goes on without one of its two voters", "lost", node)
	} else if !errors.Is(err, replica.ErrNotSoleSurvivor) {
		return err
	}
	if err := s.Control.Barrier(ctx); err != nil {
		return s.withQuorumAdvice(err)
	}
	if err := s.switchProtocol(ctx, node); err != nil {
		s.Logger.Warn("the lost node is removed only from groups that have a quorum; repeat the removal after the upgrade", "error", err)
		return s.Direct(ctx, node, control.Remove)
	}
	// A node that is being rebuilt asks for this in each round of its join.
	if m := s.Control.Catalog().Member(node); m.DataLost && m.Dead && m.Removing {
		return nil
	}
	return s.Control.DeclareLost(ctx, node)
}

// Rebalance has replicas and containers evened out over the nodes, wherever they were put.
func (s *Service) Rebalance(ctx context.Context) error {
	return s.Control.Edit(ctx, control.Edit{Kind: control.Respread, Count: control.SpreadNow})
}

// Grow raises the number of data groups.
func (s *Service) Grow(ctx context.Context, dataGroups int) error {
	// Under protocol 1 foundings have no numbers, so a founder that fell silent could not be replaced safely.
	if err := s.switchProtocol(ctx, 0); err != nil {
		return fmt.Errorf("groups can't be added now: %w", err)
	}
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
