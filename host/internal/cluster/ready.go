package cluster

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A check of the groups that takes over slowCatchUp has waited for old entries, and meanwhile more were
// written. So it is repeated, but only maxSlowChecks times, since a machine may simply be that slow.
const (
	slowCatchUp   = time.Second
	maxSlowChecks = 5
)

// dropWait is far longer than the planner takes to drop a voter from every group.
const dropWait = 15 * time.Second

// Ready closes once the node votes in its groups and has caught up with them.
func (s *Service) Ready() <-chan struct{} { return s.ready }

// Serving returns an error unless the node has joined and can serve.
func (s *Service) Serving() error {
	select {
	case <-s.ready:
		return s.withQuorumAdvice(s.Isolated())
	default:
		return s.withQuorumAdvice(wire.Errorf(wire.Unavailable, "node %d has not yet caught up with a quorum of nodes", s.self.Node))
	}
}

// AnnounceStop turns the node unready, and changes nothing else.
func (s *Service) AnnounceStop() { s.stopping.Store(true) }

// Readiness returns an error unless a load balancer should send the node requests.
func (s *Service) Readiness() error {
	if s.stopping.Load() {
		return wire.Errorf(wire.Unavailable, "node %d is about to stop", s.self.Node)
	}
	return s.Serving()
}

// Isolated returns an error when both the detector and Raft find the node cut off,
// or it has withdrawn.
func (s *Service) Isolated() error {
	if s.Groups.Withdrawn() {
		return wire.Errorf(wire.Unavailable, "the disk of node %d is full, so it has withdrawn from the cluster", s.self.Node)
	}
	if s.detector.verdicts.Load().fenced && s.Control.Leader() == 0 {
		return wire.Errorf(wire.Unavailable, "node %d can't reach a quorum of nodes", s.self.Node)
	}
	return nil
}

// keepStanding records this start, and reports ready whenever the cluster thinks otherwise.
func (s *Service) keepStanding() {
	registered, slowChecks := false, 0
	// isNew outlasts a try, since a report whose outcome is unknown may have recorded that the node has joined.
	isNew := false
	markReady := sync.OnceFunc(func() { close(s.ready) })
	self := control.Member{ID: s.self.Node, Key: s.self.Key, Address: s.self.Address, Labels: s.Labels, Generation: s.self.Generation, Run: s.self.Run, Release: s.Release}
	s.repeat(func(catalog *control.Catalog, _ *verdicts) error {
		if s.leaving.Load() || s.Serving() == nil && catalog.Member(self.ID).Live() {
			return nil
		}
		if !registered {
			_, err := s.Control.ReportStart(s.ctx, self, s.Origin)
			if wire.CodeOf(err) == wire.Conflict {
				s.Fail(err)
				return nil
			}
			if err != nil {
				return err
			}
			registered = true
		}
		// A node that is alone need not wait for anyone, and its state may come from a backup of the newest format.
		if len(s.Control.Catalog().Present()) == 1 {
			if err := s.switchProtocol(s.ctx, 0); err != nil {
				return err
			}
		}
		if err := s.Pools.Refresh(s.ctx); err != nil {
			return err
		}
		isNew = isNew || s.Control.Catalog().Member(self.ID).Joined == 0
		began := time.Now()
		if err := s.catchUp(isNew); err != nil {
			return err
		}
		if time.Since(began) > slowCatchUp && slowChecks < maxSlowChecks {
			slowChecks++
			return errMore
		}
		if s.leaving.Load() {
			return nil
		}
		if _, err := s.Control.Report(s.ctx, control.Ready, self); err != nil {
			return err
		}
		slowChecks = 0
		if isNew {
			s.awaitPredecessorsDropped()
			isNew = false
		}
		markReady()
		return nil
	})
}

// awaitPredecessorsDropped waits while a node that this one has replaced still counts towards a quorum,
// because until then no other node could be stopped. The wait is bounded, since it is up to the planner.
func (s *Service) awaitPredecessorsDropped() {
	limit := time.After(dropWait)
	for {
		catalog := s.Control.Catalog()
		if !catalog.DropsPredecessor(s.self.Node) {
			return
		}
		select {
		case <-catalog.Replaced():
		case <-limit:
			return
		case <-s.ctx.Done():
			return
		}
	}
}

// catchUp returns nil once this node has applied all that its groups had committed before the call.
// A new node must also vote in every group that wants it. So when the node turns ready, another
// can be stopped without holding up writes.
//
// Groups that have no quorum are passed over. Otherwise one such group would keep all of its
// nodes unready, and with them the groups that work.
func (s *Service) catchUp(isNew bool) error {
	catalog, seen, self := s.Control.Catalog(), s.detector.verdicts.Load(), s.self.Node
	var barriers errgroup.Group
	for number, h := range catalog.Layout.Groups {
		counted := h.Holds(self) || isNew && slices.Contains(h.Want, self)
		if !counted || lacksQuorum(h.Voters, seen) {
			continue
		}
		g := s.Groups.Group(uint32(number))
		barriers.Go(func() error {
			if isNew && (!h.Holds(self) || !slices.Contains(g.Voters(), self)) {
				return fmt.Errorf("not yet a voter of group %d", number)
			}
			err := g.Barrier(s.ctx)
			if err != nil && g.Leader() != 0 {
				return fmt.Errorf("still catching up with group %d: %w", number, err)
			}
			return nil
		})
	}
	return barriers.Wait()
}
