package cluster

import (
	"context"
	"fmt"
	"slices"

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
	if a.Replaces != 0 {
		if err := s.removeReplaced(ctx, a.Replaces); err != nil {
			return Welcome{}, wire.Errorf(wire.Unavailable, "can't replace node %d yet: %v", a.Replaces, err)
		}
	}
	if err := s.Serving(); err != nil {
		return Welcome{}, err
	}
	m, err := s.Control.Admit(ctx, control.Member{Key: from.Key, Address: from.Address, Labels: a.Labels, Generation: from.Generation, Run: from.Run})
	if err != nil {
		return Welcome{}, err
	}
	s.Logger.Info("admitted a node", "node", m.ID, "address", m.Address)
	for _, old := range s.Control.Catalog().Present() {
		if old.ID != m.ID && (old.ID == a.Replaces || old.Address == m.Address) {
			s.standIn(ctx, m.ID, old)
		}
	}
	return Welcome{Cluster: s.self.Cluster, Node: m.ID, DataGroups: len(s.Groups.Groups()) - 1, Token: s.Token}, nil
}

// removeReplaced starts the removal of the id that a joiner's folder had. That folder may be only
// a damaged copy of a node that is alive and well, so the node has to be found dead first.
func (s *Service) removeReplaced(ctx context.Context, node uint64) error {
	if m := s.Control.Catalog().Member(node); m != nil && (m.Removed || m.DataLost) {
		return nil
	}
	if s.detector.verdicts.Load().state(node) != wire.NodeDead {
		return fmt.Errorf("node %d is running, or has only just stopped", node)
	}
	return s.RemoveLost(ctx, node)
}

// standIn adds a new node to the groups of one that is probably the same machine with a new disk. The
// new node is then not ready before it has their data. The old one stays a member, as the guess may be wrong.
func (s *Service) standIn(ctx context.Context, newcomer uint64, old *control.Member) {
	if !old.Removing {
		s.Logger.Warn("a new node has the last address of another, which stays a member; if that one's data is gone for good, run `meshhost cluster remove NODE --lost`",
			"node", old.ID, "address", old.Address, "new", newcomer)
	}
	var edits errgroup.Group
	for group, h := range s.Control.Catalog().Layout.Groups {
		if h.Holds(old.ID) && !slices.Contains(h.Want, newcomer) {
			edits.Go(func() error {
				return s.Control.Edit(ctx, control.Edit{Kind: control.AddHolder, Group: group, Node: newcomer, Seen: control.Holders{Want: h.Want}})
			})
		}
	}
	if err := edits.Wait(); err != nil {
		s.Logger.Debug("the planner is left to repair some groups", "error", err)
	}
}
