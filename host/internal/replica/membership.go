package replica

import (
	"fmt"
	"slices"
)

// maxGroups bounds the numbers that a node opens a group for.
const maxGroups = 1 + 256

// Members is a group's nodes as of an entry. The lists are sorted.
type Members struct {
	Voters, Learners []uint64
	Index            uint64
	// Founding is the founding of the group that they belong to.
	Founding uint64
}

// SameNodes reports whether both have the same voters and the same learners.
func (m Members) SameNodes(other Members) bool {
	return slices.Equal(m.Voters, other.Voters) && slices.Equal(m.Learners, other.Learners)
}

// Members gives them as applied here.
func (g *Group) Members() Members { return *g.members.Load() }

// Voters gives the nodes that vote in the group, as applied here.
func (g *Group) Voters() []uint64 { return g.members.Load().Voters }

func (g *Group) publishMembers() {
	sorted := func(ids []uint64) []uint64 { return slices.Sorted(slices.Values(ids)) }
	g.members.Store(&Members{
		Voters:   sorted(g.log.members.GetVoters()),
		Learners: sorted(g.log.members.GetLearners()),
		Index:    g.log.applied,
		Founding: g.founding,
	})
}

// Groups gives the groups that are open, by number. A node has one for each, and it is empty unless the node is a member.
func (s *Set) Groups() []*Group { return *s.groups.Load() }

// Group gives the group with that number, and opens it if it was added since the cluster was made.
func (s *Set) Group(number uint32) *Group {
	if int(number) >= len(s.Groups()) {
		if err := s.onLoop(func() { s.failure = s.openUpTo(number) }); err != nil || int(number) >= len(s.Groups()) {
			return s.Groups()[0] // the loop has ended, so it refuses all work
		}
	}
	return s.Groups()[number]
}

func (s *Set) openUpTo(last uint32) error {
	for groups := s.Groups(); len(groups) <= int(last); groups = s.Groups() {
		number, founded := len(groups), len(groups) < len(s.config.Machines)
		g := &Group{set: s, spareLock: make(chan struct{}, 1), number: uint32(number), machine: s.config.Machines[min(number, len(s.config.Machines)-1)]}
		if err := g.open(founded && s.config.Node == 1); err != nil {
			return fmt.Errorf("opening Raft group %d: %w", number, err)
		}
		s.groups.Store(new(append(slices.Clip(groups), g)))
	}
	return nil
}
