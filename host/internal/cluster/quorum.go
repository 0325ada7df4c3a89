package cluster

import (
	"fmt"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A group that has no quorum for firstAdvice is logged, and then again every repeatAdvice.
const (
	firstAdvice  = 3 * time.Second
	repeatAdvice = time.Minute
)

// silent gives the nodes in the list that the failure detector suspects or has found dead.
func silent(nodes []uint64, seen *verdicts) []uint64 {
	return slices.DeleteFunc(slices.Clone(nodes), func(id uint64) bool { return !seen.state(id).Lost() })
}

func lacksQuorum(voters []uint64, seen *verdicts) bool {
	return 2*len(silent(voters, seen)) >= len(voters)
}

// quorumAdvice tells an operator what a group is waiting for, and what to do if that never comes.
// It gives "" for a group that seems to have a quorum.
func (s *Service) quorumAdvice(group uint32) string {
	catalog, seen := s.Control.Catalog(), s.detector.verdicts.Load()
	voters := s.Groups.Group(group).Voters()
	if !slices.Contains(voters, s.self.Node) && int(group) < len(catalog.Layout.Groups) {
		voters = catalog.Layout.Groups[group].Voters // this node's replica, if it has one, may be far behind
	}
	if len(voters) == 0 || !lacksQuorum(voters, seen) {
		return ""
	}
	missing := silent(voters, seen)
	if len(voters) == 2 && len(missing) == 1 {
		survivor := voters[1-slices.Index(voters, missing[0])]
		return fmt.Sprintf("it waits for node %[1]d. If that node's data is gone for good, run `meshhost cluster remove %[1]d --lost` against node %[2]d",
			missing[0], survivor)
	}
	return fmt.Sprintf("it waits for some of the nodes %v. If their data is gone for good, stop the other nodes, keep their data folders, and run `meshhost admin salvage`", missing)
}

// withQuorumAdvice extends an unavailable error with the advice for the control group, if that has no quorum.
func (s *Service) withQuorumAdvice(err error) error {
	if wire.CodeOf(err) != wire.Unavailable {
		return err
	}
	if advice := s.quorumAdvice(0); advice != "" {
		return wire.Errorf(wire.Unavailable, "%v: %s", err, advice)
	}
	return err
}

// logLostQuorums logs the first group that has lacked a quorum for a while, so that a cluster is never down without a word.
func (s *Service) logLostQuorums() {
	var due time.Time
	s.repeat(func(catalog *control.Catalog, _ *verdicts) error {
		for group := range uint32(len(catalog.Layout.Groups)) {
			advice := s.quorumAdvice(group)
			if advice == "" {
				continue
			}
			if due.IsZero() {
				due = time.Now().Add(firstAdvice)
			} else if time.Now().After(due) {
				due = time.Now().Add(repeatAdvice)
				s.Logger.Warn("a group has no quorum: "+advice, "group", group)
			}
			return nil
		}
		due = time.Time{}
		return nil
	})
}
