package cluster

import (
	"context"
	"errors"
	"slices"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/replica"
)

// followMembers links to every member, watches it, and steers the groups by the layout.
func (s *Service) followMembers(catalog *control.Catalog, seen *verdicts) error {
	course := &replica.Course{Down: map[uint64]bool{}}
	// A catalog that has not caught up since the start could undo a change of members.
	if current := s.Pools.Current(); current {
		for group, leader := range catalog.Leaders() {
			course.Groups = append(course.Groups, replica.Wanted{Voters: catalog.Layout.Groups[group].Want, Leader: leader})
		}
	}
	for _, m := range catalog.Members {
		switch {
		case m.ID == s.self.Node && m.Removed:
			s.Fail(peer.ErrRemoved(m.ID))
		case m.Removed:
			s.Mesh.Disconnect(m.ID)
			s.detector.forget(m.ID)
			continue
		case m.ID != s.self.Node:
			course.Down[m.ID] = seen.state(m.ID).Lost()
			s.Mesh.Connect(m.ID)
			s.detector.watch(m, slices.Contains(catalog.Layout.Groups[0].Voters, m.ID))
		}
		if len(course.Groups) > 0 {
			course.Groups[0].Learners = append(course.Groups[0].Learners, m.ID)
		}
	}
	if s.Groups.Steer(course); !s.Pools.Current() {
		return errStale
	}
	return nil
}

var (
	errStale     = errors.New("the catalog may be stale")
	errUnsettled = errors.New("a group's members are changing")
)

// tendGroups founds and wipes this node's copies as the layout says, and reports the members of the groups that it leads.
func (s *Service) tendGroups(catalog *control.Catalog, _ *verdicts) (err error) {
	if !s.Pools.Current() {
		return errStale
	}
	for number, h := range catalog.Layout.Groups {
		g := s.Groups.Group(uint32(number))
		switch now := g.Members(); {
		case h.Index == 0 && h.Want[0] == s.self.Node && now.Index == 0:
			err = errors.Join(err, g.Found(), errUnsettled)
		case h.Stale(s.self.Node):
			wipeErr := g.Wipe()
			if wipeErr == nil {
				wipeErr = s.Control.Edit(s.ctx, control.Edit{Kind: control.Wiped, Group: number, Node: s.self.Node})
			}
			err = errors.Join(err, wipeErr)
		case g.Leader() == s.self.Node && now.Index > h.Index && (!slices.Equal(now.Voters, h.Voters) || !slices.Equal(now.Learners, h.Learners)):
			seen := control.Holders{Voters: now.Voters, Learners: now.Learners, Index: now.Index}
			err = errors.Join(err, s.Control.Edit(s.ctx, control.Edit{Kind: control.Observed, Group: number, Seen: seen}))
		case !h.Settled() || number > 0 && len(h.Learners) > 0:
			err = errors.Join(err, errUnsettled)
		}
	}
	return err
}

// Transport is a Mesh as a replica.Transport.
type Transport struct{ Mesh *peer.Mesh }

// Send implements replica.Transport.
func (t Transport) Send(to uint64, packet []byte) error { return t.Mesh.Send(to, peer.Raft, packet) }

// Stream implements replica.Transport.
func (t Transport) Stream(ctx context.Context, to uint64, use func(replica.Stream) error) error {
	return t.Mesh.Stream(ctx, to, func(c *peer.Conn) error { return use(c) })
}

// Directory gives a Mesh the members of a catalog.
func Directory(catalog func() *control.Catalog) func(uint64) peer.Identity {
	return func(id uint64) peer.Identity {
		m := catalog().Member(id)
		if m == nil {
			return peer.Identity{}
		}
		return peer.Identity{Node: id, Generation: m.Generation, Run: m.Run, Address: m.Address, Key: m.Key, Removed: m.Removed}
	}
}
