package replica

import "slices"

// Wanted is the nodes that a group should have. Those of Learners that are not among Voters only follow.
type Wanted struct {
	Voters, Learners []uint64
	// Leader had best lead it; 0 for any.
	Leader uint64
	// From, if set, is the group's members as the author of the rest knew them. The leader changes
	// no member unless these are still the present ones. So a leader with an outdated Wanted
	// gets at most one change ahead of what was last reported.
	From *Members
}

// ChangeKind is what a Change does.
type ChangeKind int

// The kinds.
const (
	NoChange ChangeKind = iota
	// MakeLearner adds a node, or takes a voter's vote away.
	MakeLearner
	MakeVoter
	RemoveNode
	// HandOver passes the lead to Node, because a leader does not remove itself.
	HandOver
)

// Change is one step of a group's leader towards the members that are wanted.
type Change struct {
	Kind ChangeKind
	Node uint64
}

// Reached reports whether a group with these members needs no change.
func (w Wanted) Reached(now Members) bool {
	present := slices.Concat(now.Voters, now.Learners)
	wanted := slices.Concat(w.Voters, w.Learners)
	slices.Sort(present)
	slices.Sort(wanted)
	return slices.Equal(w.Voters, now.Voters) && slices.Equal(present, slices.Compact(wanted))
}

// NextChange gives a leader's next step: it adds a learner, promotes one that has caught up,
// or drops a node once the others can do without it.
func (w Wanted) NextChange(now Members, leader uint64, caughtUp map[uint64]bool) Change {
	if from := w.From; from != nil && (now.Founding != from.Founding || now.Index > from.Index || !now.SameNodes(*from)) {
		return Change{}
	}
	for _, id := range slices.Concat(w.Voters, w.Learners) {
		switch {
		case slices.Contains(now.Voters, id):
		case !slices.Contains(now.Learners, id):
			return Change{Kind: MakeLearner, Node: id}
		case caughtUp[id] && slices.Contains(w.Voters, id):
			return Change{Kind: MakeVoter, Node: id}
		}
	}
	for _, id := range now.Learners {
		if !slices.Contains(w.Voters, id) && !slices.Contains(w.Learners, id) {
			return Change{Kind: RemoveNode, Node: id}
		}
	}
	for _, id := range now.Voters {
		if slices.Contains(w.Voters, id) {
			continue
		}
		// A voter leaves only if those that have caught up are a quorum without it, and one of them will stay.
		able := slices.DeleteFunc(slices.Clone(now.Voters), func(other uint64) bool { return other == id || !caughtUp[other] })
		heir := slices.IndexFunc(able, func(other uint64) bool { return slices.Contains(w.Voters, other) })
		switch {
		case heir < 0 || 2*len(able) <= len(now.Voters)-1:
		case id == leader:
			return Change{Kind: HandOver, Node: able[heir]}
		case slices.Contains(w.Learners, id):
			return Change{Kind: MakeLearner, Node: id}
		default:
			return Change{Kind: RemoveNode, Node: id}
		}
	}
	return Change{}
}
