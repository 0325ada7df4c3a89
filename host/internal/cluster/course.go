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
			wanted := catalog.Wanted(group)
			wanted.Leader = leader
			course.Groups = append(course.Groups, wanted)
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

// tendGroups starts this node's duty in each group that has none under way. It does not
// wait for them, since a wipe can take minutes, and other groups' repair needs their reports.
func (s *Service) tendGroups(catalog *control.Catalog, _ *verdicts) (err error) {
	if !s.Pools.Current() || catalog.Member(s.self.Node) == nil {
		return errStale
	}
	for number := range catalog.Layout.Groups {
		g, busy := s.Groups.Group(uint32(number)), &s.onDuty[number]
		local := g.Members()
		duty := catalog.DutyOf(s.self.Node, number, local, g.Leader())
		if duty == control.NoDuty {
			continue
		}
		err = errUnsettled
		if duty == control.AwaitChange || !busy.CompareAndSwap(false, true) {
			continue
		}
		s.tasks.Go(func() {
			defer busy.Store(false)
			if err := s.doDuty(duty, catalog, number, local); err != nil {
				s.Logger.Debug("a duty in a group will be tried again", "group", number, "error", err)
			}
		})
	}
	return err
}

func (s *Service) doDuty(duty control.Duty, catalog *control.Catalog, number int, local replica.Members) (err error) {
	g, h := s.Groups.Group(uint32(number)), catalog.Layout.Groups[number]
	switch duty {
	case control.EnterFounding:
		err = g.Enter(h.Founding, h.IsFounder(s.self.Node))
	case control.FoundUnnumbered:
		err = g.Found()
	case control.WipeCopy:
		err = s.wipe(number)
	case control.OutliveLost:
		err = g.Outlive(catalog.LostPartner(s.self.Node, local))
	case control.ReportMembers:
		err = s.Control.ReportMembers(s.ctx, number, local)
	}
	return err
}

// wipe deletes this node's copy of a group, and reports that.
func (s *Service) wipe(number int) error {
	s.wiping <- struct{}{}
	defer func() { <-s.wiping }()
	// An earlier report may have committed unknown to this node, which may have been added again since.
	if err := s.Control.Barrier(s.ctx); err != nil {
		return err
	}
	if !s.Control.Catalog().Layout.Groups[number].Stale(s.self.Node) {
		return nil
	}
	if err := s.Groups.Group(uint32(number)).Wipe(); err != nil {
		return err
	}
	return s.Control.Edit(s.ctx, control.Edit{Kind: control.Wiped, Group: number, Node: s.self.Node})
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
