package cluster

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// admit is a member's side of Join.
func (s *Service) admit(ctx context.Context, from peer.Identity, a Application) (Welcome, error) {
	if err := s.Mesh.Reach(ctx, from); err != nil {
		return Welcome{}, wire.Errorf(wire.Invalid, "node %d can't reach the new node at %s (%v); set --advertise to an address that it can", s.self.Node, from.Address, err)
	}
	// This comes before the check that the node serves, since it may be what gives it a quorum again.
	// The joiner's folder may be only a damaged copy of a node that is alive and well, which RemoveLost refuses.
	if a.Replaces != 0 {
		if err := s.RemoveLost(ctx, a.Replaces); err != nil && wire.CodeOf(err) != wire.NotFound {
			return Welcome{}, wire.Errorf(wire.Unavailable, "can't replace node %d yet: %v", a.Replaces, err)
		}
	}
	if err := s.Serving(); err != nil {
		return Welcome{}, err
	}
	predecessors, err := s.markPredecessorsDead(ctx, from, a.Replaces)
	if err != nil {
		return Welcome{}, err
	}
	m, err := s.Control.Admit(ctx, control.Member{Key: from.Key, Address: from.Address, Labels: a.Labels, Generation: from.Generation, Run: from.Run})
	if err != nil {
		return Welcome{}, err
	}
	s.Logger.Info("admitted a node", "node", m.ID, "address", m.Address)
	if err := s.standIn(ctx, m.ID, predecessors); err != nil {
		return Welcome{}, wire.Errorf(wire.Unavailable, "can't add node %d to its groups yet: %v", m.ID, err)
	}
	return Welcome{Cluster: s.self.Cluster, Node: m.ID, DataGroups: len(s.Groups.Groups()) - 1, Token: s.Token}, nil
}

// markPredecessorsDead marks a joiner's predecessors as dead, and gives their ids. A predecessor is a member
// that probably ran on the same machine before it lost its disk: the one that the joiner replaces, or
// one that was last seen at its address. The planner then drops their replicas, and not a live node's.
// They stay members, so if the guess is wrong they report ready again.
func (s *Service) markPredecessorsDead(ctx context.Context, joiner peer.Identity, replaces uint64) (ids []uint64, err error) {
	for _, old := range s.Control.Catalog().Present() {
		sameAddress := s.Mesh.Lookup(old.ID).Address == joiner.Address && old.ID != s.self.Node
		if joiner.Key.Equal(ed25519.PublicKey(old.Key)) || old.ID != replaces && !sameAddress {
			continue
		}
		if !old.Removing {
			s.Logger.Warn(fmt.Sprintf("a new node has the last address of node %[1]d, which stays a member; "+
				"if that one's data is gone for good, run `meshhost cluster remove %[1]d --lost`", old.ID), "address", joiner.Address)
		}
		// A conflict says that its removal has just committed. The joiner would take that error for its own, and give up.
		if _, err := s.Control.Report(ctx, control.Died, *old); err != nil && wire.CodeOf(err) != wire.Conflict {
			return nil, err
		}
		ids = append(ids, old.ID)
	}
	return ids, nil
}

// standIn adds a new node to the groups of its predecessors, so that it is not ready before it has their
// data. The planner may be dropping those meanwhile, so it is also added to any group that is now short.
func (s *Service) standIn(ctx context.Context, newcomer uint64, predecessors []uint64) error {
	if len(predecessors) == 0 {
		return nil
	}
	for {
		var edits errgroup.Group
		for _, edit := range s.Control.Catalog().StandIn(newcomer, predecessors) {
			edits.Go(func() error { return s.Control.Edit(ctx, edit) })
		}
		if err := edits.Wait(); !errors.Is(err, control.ErrOvertaken) {
			return err
		}
	}
}
