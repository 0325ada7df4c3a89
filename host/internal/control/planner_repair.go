package control

import (
	"cmp"
	"slices"

	"github.com/meshhost/meshhost/host/internal/pb"
)

// minControlVoters is the fewest voters with which the control group survives the loss of one.
const minControlVoters = 3

// keeps reports whether a node is one to leave a replica on.
func (p *planner) keeps(id uint64) bool { return !p.Member(id).Draining && !p.Lost(id) }

// zones counts the distinct zone labels of some nodes.
func (p *planner) zones(ids []uint64) int {
	seen := map[string]bool{}
	for _, id := range ids {
		seen[p.Member(id).Labels["zone"]] = true
	}
	return len(seen)
}

// newcomer gives the best node to join some in a group, or 0: in a new zone, and with the fewest replicas.
func (p *planner) newcomer(h Holders, staying []uint64) (best uint64) {
	for _, m := range p.Open() {
		if slices.Contains(h.Want, m.ID) || h.Stale(m.ID) {
			continue
		}
		if best == 0 || cmp.Or(p.zones(with(staying, m.ID))-p.zones(with(staying, best)), p.replicas[best]-p.replicas[m.ID]) > 0 {
			best = m.ID
		}
	}
	return best
}

// refoundIfStranded gives a new founding to a group that has never had a container, and that can't go
// on because its founder, or most of its voters, are dead. Nothing is lost if they were only slow.
func (p *planner) refoundIfStranded(group int, h Holders) (Step, bool) {
	stranded := h.State() == Founding && p.Member(h.Want[0]).Dead || h.State() == Unused && !p.Quorate(h)
	if !stranded || p.Protocol() < 2 {
		return Step{}, false
	}
	founder := p.newcomer(Holders{}, nil)
	if founder == 0 {
		return Step{}, false
	}
	return Step{Refound: &pb.Refound{Group: uint32(group), Founding: h.Founding, Founder: founder}}, true
}

// repair adds a holder to a group that has too few which will stay.
func (p *planner) repair(group int, h Holders) (Step, bool) {
	staying := slices.DeleteFunc(slices.Clone(h.Want), func(id uint64) bool { return !p.keeps(id) })
	if len(staying) >= p.Layout.size(group) || !p.Quorate(h) {
		return Step{}, false
	}
	return p.change(AddHolder, group, p.newcomer(h, staying))
}

// trim drops a holder that a group can do without. One that owns containers stays,
// unless the cluster is being evened out: a plugin or an operator may have put them there.
func (p *planner) trim(group int, h Holders) (Step, bool) {
	if len(h.Want) == 1 {
		return Step{}, false
	}
	size := p.Layout.size(group)
	staying := count(h.Want, func(id uint64) bool { return p.keeps(id) && h.Holds(id) })
	spare := slices.ContainsFunc(p.Open(), func(m *Member) bool { return !h.Holds(m.ID) })
	var surplus uint64
	for _, id := range h.Want {
		m, free := p.Member(id), p.owned[seat{group, id}] == 0
		neverGotIn := !h.Holds(id) && (m.Dead || m.Removing)
		liveOthers := count(h.Want, func(other uint64) bool { return other != id && h.Holds(other) && !p.Member(other).Dead })
		replaced := !p.keeps(id) && max(staying, liveOthers) >= size
		irreplaceable := m.Removing && !spare && staying > 0
		// A lost voter only raises the quorum. It goes on following the control group, so it loses nothing.
		deadWeight := group == 0 && p.Lost(id) && staying >= minControlVoters
		if free && (neverGotIn || replaced || irreplaceable || deadWeight) {
			return p.change(DropHolder, group, id)
		}
		mayGo := staying > size && h.Settled() && p.keeps(id) && (free || p.due(p.Layout.Spread)) && !p.wished(group, id)
		if mayGo && (surplus == 0 || p.worse(group, h, id, surplus)) {
			surplus = id
		}
	}
	if surplus != 0 && p.owned[seat{group, surplus}] > 0 {
		return p.evict(func(at Address) bool { return int(at.Group) == group && at.Node == surplus })
	}
	return p.change(DropHolder, group, surplus)
}

// worse reports whether a group would rather lose one holder than another.
func (p *planner) worse(group int, h Holders, a, b uint64) bool {
	live := func(id uint64) int { return count([]uint64{id}, func(id uint64) bool { return !p.Member(id).Dead }) }
	return cmp.Or(live(b)-live(a), p.zones(without(h.Want, a))-p.zones(without(h.Want, b)), p.replicas[a]-p.replicas[b], p.owned[seat{group, b}]-p.owned[seat{group, a}]) > 0
}

// StandIn plans that a new node enters each group that has too few nodes without its predecessors.
func (c *Catalog) StandIn(newcomer uint64, predecessors []uint64) (edits []Edit) {
	for group, h := range c.Layout.Groups {
		others := count(h.Want, func(id uint64) bool { return !slices.Contains(predecessors, id) })
		mayEnter := h.State() != Founding && !slices.Contains(h.Want, newcomer) && !h.Stale(newcomer) && !c.Member(newcomer).Removing
		if mayEnter && others < c.Layout.size(group) {
			edits = append(edits, Edit{Kind: AddHolder, Group: group, Node: newcomer, Seen: Holders{Want: h.Want}})
		}
	}
	return edits
}

// DropsPredecessor reports whether one of a node's groups has yet to drop a voter that a new node has replaced.
func (c *Catalog) DropsPredecessor(node uint64) bool {
	replaced := func(id uint64) bool { return c.Displaced(id) || c.Member(id).DataLost }
	for group, h := range c.Layout.Groups {
		enough := c.Layout.Replicas
		if group == 0 {
			enough = minControlVoters
		}
		if h.Holds(node) && len(h.Voters) > enough && slices.ContainsFunc(h.Voters, replaced) {
			return true
		}
	}
	return false
}
