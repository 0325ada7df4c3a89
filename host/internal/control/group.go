package control

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/replica"
)

// The life cycle of a Raft group.
//
// A founding is one attempt to create a group: one node, the founder, makes a log in which it is
// the only voter. The catalog numbers a group's foundings. The groups that a cluster is made with
// have only founding 0, on node 1, and the cluster's id tells them from those of other clusters.
//
//	           add groups            the founder reports          a pool gets a container in it
//	(nothing) -----------> Founding --------------------> Unused ------------------------------> InUse
//	                        ^     |                         |
//	                        +-----+-------------------------+
//	                         Refound: the next number, and another founder
//
// Nobody can know whether a silent founder has founded already. So the design allows any number
// of foundings to exist, and makes all but the catalog's present one harmless:
//
//  1. A founding has one founder, which is fixed in the commit that numbers it, and which founds
//     it at most once (replica.Group.Enter). So a founding is one Raft log.
//  2. Foundings never mix. Each replica stores its number, each Raft message and snapshot carries
//     it, and a replica ignores those of any other. The catalog takes reports only of the present one.
//  3. Only a group that has never had a container is founded again, and InUse is final. So a
//     replica of an abandoned founding holds no data, and may be discarded.
//  4. A group gets its first container only once it has all its replicas, or one on every member.
//  5. A leader changes one member at a time, and only from the members that the catalog has on
//     record (replica.Wanted.From). A node thus is on record as a learner before it can vote, and
//     stays on record until a report shows that it has left. So no voter is ever told to wipe its
//     copy, or is removed from the cluster, however outdated the catalog is by which a leader acts.
//
// TestNoInterleavingBreaksTheLifeCycle checks these in every reachable state of a small cluster.

// GroupState is where a group is in its life cycle.
type GroupState int

// The states.
const (
	// Founding has a founder, which has not reported yet.
	Founding GroupState = iota
	// Unused has reported members, and has never had a container.
	Unused
	// InUse may hold data.
	InUse
)

// Holders is the nodes of one group. Each list is sorted.
type Holders struct {
	// Want should vote, and the group's leader works towards that. While Founding, it is the founder alone.
	Want []uint64 `json:"want"`
	// Voters and Learners are as the group reported them at Index, which is 0 until the group is founded.
	Voters   []uint64 `json:"voters"`
	Learners []uint64 `json:"learners,omitempty"`
	Index    uint64   `json:"index"`
	// Had lists all that may have a copy. One that has left can't be added again before it has
	// wiped that, so it never forgets what it has acknowledged as a member.
	Had []uint64 `json:"had"`

	// Founding numbers the present founding, and NeverUsed is set until the group gets a container.
	// Both stay zero while the cluster runs peer protocol 1, whose nodes would drop them.
	Founding  uint64 `json:"founding,omitempty"`
	NeverUsed bool   `json:"never_used,omitempty"`
}

// foundedBy gives a group that is Founding.
func foundedBy(founder, founding uint64) Holders {
	return Holders{Want: []uint64{founder}, Had: []uint64{founder}, Founding: founding, NeverUsed: founding > 0}
}

// State tells where the group is in its life cycle.
func (h Holders) State() GroupState {
	switch {
	case h.Index == 0:
		return Founding
	case h.NeverUsed:
		return Unused
	default:
		return InUse
	}
}

// IsFounder reports whether a node is the one to found the group.
func (h Holders) IsFounder(node uint64) bool { return h.State() == Founding && h.Want[0] == node }

// Holds reports whether a node may own the group's containers.
func (h Holders) Holds(node uint64) bool {
	return slices.Contains(h.Want, node) && slices.Contains(h.Voters, node)
}

// Involves reports whether a node is in the group, or on its way in or out.
func (h Holders) Involves(node uint64) bool {
	return slices.Contains(h.Want, node) || slices.Contains(h.Voters, node) || slices.Contains(h.Learners, node)
}

// Stale reports whether a node has left the group and must wipe its copy.
func (h Holders) Stale(node uint64) bool { return slices.Contains(h.Had, node) && !h.Involves(node) }

// Settled reports whether the group is as it should be.
func (h Holders) Settled() bool { return slices.Equal(h.Want, h.Voters) }

func (h Holders) reported() replica.Members {
	return replica.Members{Voters: h.Voters, Learners: h.Learners, Index: h.Index, Founding: h.Founding}
}

// takeReport records the group's report, unless it is of another founding or older than the last.
func (h *Holders) takeReport(members replica.Members) {
	if members.Founding != h.Founding || members.Index <= h.Index {
		return
	}
	h.Voters, h.Learners, h.Index = with(members.Voters), with(members.Learners), members.Index
	h.Had = with(h.Had, slices.Concat(h.Voters, h.Learners)...)
}

// Quorate reports whether most of a group's voters seem to be there.
func (c *Catalog) Quorate(h Holders) bool {
	return 2*count(h.Voters, func(id uint64) bool { return !c.Member(id).Dead }) > len(h.Voters)
}

// takesContainers reports whether a new pool may have containers in a group.
func (c *Catalog) takesContainers(h Holders) bool {
	if h.State() == Unused {
		// Dead nodes count, or a pool that is made during an outage would get fewer replicas than older groups have.
		staying := c.members(func(m *Member) bool { return m.Joined > 0 && !m.Draining })
		return count(h.Want, h.Holds) >= min(c.Layout.Replicas, len(staying))
	}
	return h.State() == InUse
}

// Wanted gives what a group's leader should work towards. Every member follows the control group.
func (c *Catalog) Wanted(group int) replica.Wanted {
	h := c.Layout.Groups[group]
	wanted := replica.Wanted{Voters: h.Want, From: new(h.reported())}
	if group == 0 {
		for _, m := range c.Present() {
			wanted.Learners = append(wanted.Learners, m.ID)
		}
	}
	return wanted
}

// Duty is what a node has to do next about its own replica of a group.
type Duty int

// The duties.
const (
	NoDuty Duty = iota
	// EnterFounding is to discard the replica, and to start one of the present founding.
	EnterFounding
	// FoundUnnumbered is to found a group that was added under peer protocol 1.
	FoundUnnumbered
	// WipeCopy is to delete a copy of a group that the node has left, and to report that.
	WipeCopy
	// OutliveLost is to drop the group's one other voter, whose data is gone.
	OutliveLost
	// ReportMembers is to tell the catalog of the group's members.
	ReportMembers
	// AwaitChange is to look again soon, because the group's members are about to change.
	AwaitChange
)

// DutyOf gives a node's duty, from the members that its replica has applied and the leader that it knows of.
func (c *Catalog) DutyOf(node uint64, group int, local replica.Members, leader uint64) Duty {
	h := c.Layout.Groups[group]
	wanted := c.Wanted(group)
	// Applied members are committed, so any voter could report them. That matters when the change
	// to those members has cost the group its quorum, and so its leader.
	speaks := leader == node || leader == 0 && slices.Contains(local.Voters, node)
	switch {
	case local.Founding < h.Founding:
		return EnterFounding
	case local.Founding > h.Founding:
		return AwaitChange // the catalog has been read again from a checkpoint, and is catching up
	case h.IsFounder(node) && local.Index == 0 && h.Founding == 0:
		return FoundUnnumbered
	case h.Stale(node) && group > 0:
		return WipeCopy
	case c.LostPartner(node, local) != 0:
		return OutliveLost
	case speaks && local.Index > h.Index && (!wanted.Reached(local) || !local.SameNodes(h.reported())):
		return ReportMembers
	case !wanted.Reached(h.reported()):
		return AwaitChange
	}
	return NoDuty
}

// LostPartner gives the one other voter of a node's group, if that is dead and declared lost, and otherwise 0.
//
// It gives 0 for a node that is itself declared lost. A declaration is never taken back, so no
// two versions of the catalog can tell each of two nodes to outlive the other.
func (c *Catalog) LostPartner(node uint64, local replica.Members) uint64 {
	others := without(local.Voters, node)
	if len(local.Voters) != 2 || len(others) != 1 || c.Member(node).DataLost {
		return 0
	}
	if partner := c.Member(others[0]); partner != nil && partner.DataLost && partner.Dead {
		return partner.ID
	}
	return 0
}
