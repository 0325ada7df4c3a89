package control

import (
	"cmp"
	"maps"
	"slices"
)

// Outlook is what the planner's node knows beside the catalog.
type Outlook struct {
	// Lost reports whether a node has been dead for so long that its replicas should be made anew.
	Lost func(node uint64) bool
	// Stuck reports whether a move has just failed, and should be passed over for now.
	Stuck func(Move) bool
	// Calm says that no node has joined for a while, so that the next need not undo what is moved.
	Calm bool
}

// Step is the next thing to do towards a sound and even cluster. One of its fields is set, or none.
type Step struct {
	Edit Edit
	// Move is a live migration.
	Move Move
	// Remove is a node that holds nothing any more.
	Remove uint64
}

type planner struct {
	*Catalog
	Outlook
	owned    map[seat]int
	load     map[uint64]int
	replicas map[uint64]int // of data groups, by node
	// copying counts the groups that are taking in a live node.
	copying int
}

// NextStep plans one step. Repairs come first, then wishes, then evenness, and a
// cluster with pools copies one group at a time.
func (c *Catalog) NextStep(o Outlook) (step Step, found bool) {
	p := &planner{Catalog: c, Outlook: o, owned: c.ownership(), load: c.Load(), replicas: map[uint64]int{}}
	for group, h := range c.Layout.Groups {
		for _, id := range h.Want {
			if p.replicas[id] += min(group, 1); !h.Holds(id) && !c.Member(id).Dead && len(c.Pools) > 0 && c.quorate(h) {
				p.copying++
			}
		}
	}
	for _, plan := range []func() (Step, bool){p.finishRemoval, p.vacate, p.eachGroup(p.trim), p.eachGroup(p.repair), p.grantWish, p.spreadReplicas, p.spreadPools} {
		if step, found = plan(); found {
			break
		}
	}
	return step, found
}

// quorate reports whether most of a group's voters seem to be there.
func (c *Catalog) quorate(h Holders) bool {
	return 2*count(h.Voters, func(id uint64) bool { return !c.Member(id).Dead }) > len(h.Voters)
}

func count(ids []uint64, holds func(uint64) bool) (n int) {
	for _, id := range ids {
		if holds(id) {
			n++
		}
	}
	return n
}

func (p *planner) eachGroup(plan func(group int, h Holders) (Step, bool)) func() (Step, bool) {
	return func() (step Step, found bool) {
		for group := 0; group < len(p.Layout.Groups) && !found; group++ {
			step, found = plan(group, p.Layout.Groups[group])
		}
		return step, found
	}
}

func (p *planner) change(kind EditKind, group int, node uint64) (Step, bool) {
	return Step{Edit: Edit{Kind: kind, Group: group, Node: node, Seen: Holders{Want: p.Layout.Groups[group].Want}}}, node != 0
}

// Left counts what a node must give up before it can be removed.
func (c *Catalog) Left(node uint64) (containers, replicas int) {
	for s, n := range c.ownership() {
		if s.node == node {
			containers += n
		}
	}
	for group, h := range c.Layout.Groups {
		if h.Involves(node) && (group > 0 || slices.Contains(with(h.Want, h.Voters...), node)) {
			replicas++
		}
	}
	return containers, replicas
}

func (p *planner) finishRemoval() (Step, bool) {
	for _, m := range p.Present() {
		if m.Removing {
			if containers, replicas := p.Left(m.ID); containers+replicas == 0 {
				return Step{Remove: m.ID}, true
			}
		}
	}
	return Step{}, false
}

// evict finds a container of a live owner that must go, and the least loaded holder for it.
func (p *planner) evict(must func(Address) bool) (Step, bool) {
	for _, name := range slices.Sorted(maps.Keys(p.Pools)) {
		pool := p.Pools[name]
		for number, at := range pool.Containers {
			if !must(at) || !p.Member(at.Node).Live() {
				continue
			}
			move := Move{Pool: name, PoolID: pool.ID, Container: number, Epoch: at.Epoch}
			for _, m := range p.Open() {
				if m.ID != at.Node && p.Layout.Groups[at.Group].Holds(m.ID) && (move.To == 0 || p.load[m.ID] < p.load[move.To]) {
					move.To = m.ID
				}
			}
			if move.To != 0 && !p.Stuck(move) {
				return Step{Move: move}, true
			}
		}
	}
	return Step{}, false
}

func (p *planner) vacate() (Step, bool) {
	return p.evict(func(at Address) bool { return p.Member(at.Node).Draining })
}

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

// repair adds a holder to a group that has too few which will stay.
func (p *planner) repair(group int, h Holders) (Step, bool) {
	staying := slices.DeleteFunc(slices.Clone(h.Want), func(id uint64) bool { return !p.keeps(id) })
	unfounded := h.Index == 0 && !p.Member(h.Want[0]).Removing
	if len(staying) >= p.Layout.size(group) || p.copying > 0 || unfounded || h.Index > 0 && !p.quorate(h) {
		return Step{}, false
	}
	return p.change(AddHolder, group, p.newcomer(h, staying))
}

func (p *planner) wished(group int, node uint64) bool {
	return slices.ContainsFunc(p.Layout.Wishes, func(w Move) bool {
		at, stands := p.stands(w)
		return stands && w.To == node && int(at.Group) == group
	})
}

// trim drops a holder that a group can do without. One that owns containers stays,
// unless the cluster is being evened out: a plugin or an operator may have put them there.
func (p *planner) trim(group int, h Holders) (Step, bool) {
	staying := count(h.Want, func(id uint64) bool { return p.keeps(id) && h.Holds(id) })
	enough, evening := staying >= p.Layout.size(group), p.due(p.Layout.Spread)
	spare := slices.ContainsFunc(p.Open(), func(m *Member) bool { return !h.Holds(m.ID) })
	var victim uint64
	for _, id := range h.Want {
		m, free := p.Member(id), p.owned[seat{group, id}] == 0
		switch {
		case len(h.Want) == 1:
		case !h.Holds(id) && (m.Dead || m.Removing), // it never got in
			free && !p.keeps(id) && enough,
			free && m.Removing && !spare && staying > 0:
			return p.change(DropHolder, group, id)
		case staying > p.Layout.size(group) && h.Settled() && p.keeps(id) && (free || evening) && !p.wished(group, id):
			if victim == 0 || p.worse(group, h, id, victim) {
				victim = id
			}
		}
	}
	if victim != 0 && p.owned[seat{group, victim}] > 0 {
		return p.evict(func(at Address) bool { return int(at.Group) == group && at.Node == victim })
	}
	return p.change(DropHolder, group, victim)
}

// worse reports whether a group would rather lose one holder than another.
func (p *planner) worse(group int, h Holders, a, b uint64) bool {
	live := func(id uint64) int { return count([]uint64{id}, func(id uint64) bool { return !p.Member(id).Dead }) }
	return cmp.Or(live(b)-live(a), p.zones(without(h.Want, a))-p.zones(without(h.Want, b)), p.replicas[a]-p.replicas[b], p.owned[seat{group, b}]-p.owned[seat{group, a}]) > 0
}

// stands gives the address of a wish's container, if it has not moved since.
func (c *Catalog) stands(w Move) (Address, bool) {
	p := c.Pools[w.Pool]
	if p == nil || p.ID != w.PoolID || w.Container < 0 || w.Container >= len(p.Containers) {
		return Address{}, false
	}
	return p.Containers[w.Container], p.Containers[w.Container].Epoch == w.Epoch
}

func (p *planner) grantWish() (Step, bool) {
	for _, w := range p.Layout.Wishes {
		at, stands := p.stands(w)
		switch h := p.Layout.Groups[at.Group]; {
		case !stands || !p.Member(w.To).Open() || p.Stuck(w):
			return Step{Edit: Edit{Kind: Unwish, Wish: w}}, true
		case h.Holds(w.To) && p.Member(at.Node).Live():
			return Step{Move: w}, true
		case !slices.Contains(h.Want, w.To) && !h.Stale(w.To) && p.copying == 0:
			return p.change(AddHolder, int(at.Group), w.To)
		}
	}
	return Step{}, false
}

// due reports whether what was last spread over so many nodes should be spread again now.
func (p *planner) due(spread int) bool {
	return spread == SpreadNow || spread < p.Joined() && (p.Calm || len(p.Pools) == 0)
}

// spreadReplicas adds a holder to a group that would be better off with it than with one
// that it has, which trim then drops. Each swap adds a zone or evens out the counts, so it ends.
func (p *planner) spreadReplicas() (Step, bool) {
	if !p.due(p.Layout.Spread) || p.copying > 0 {
		return Step{}, false
	}
	busy, bestGain, step := false, 0, Step{}
	for group, h := range p.Layout.Groups {
		if !h.Settled() || len(h.Want) > p.Layout.size(group) || slices.ContainsFunc(h.Had, func(id uint64) bool { return h.Stale(id) && p.Member(id).Open() }) {
			busy = busy || p.quorate(h) || h.Index == 0
			continue
		}
		for _, id := range h.Want {
			staying := without(h.Want, id)
			next := p.newcomer(h, staying)
			if next == 0 || count(h.Want, func(id uint64) bool { return !p.Member(id).Open() }) > 0 {
				continue
			}
			// Until a group has settled, its holders' counts are not yet what they will be.
			gain := (p.zones(with(staying, next))-p.zones(h.Want))*2*MaxDataGroups + min(group, 1)*(p.replicas[id]-p.leaving(id)-p.replicas[next]-1)
			if gain > bestGain {
				bestGain = gain
				step, _ = p.change(AddHolder, group, next)
			}
		}
	}
	if bestGain == 0 && !busy {
		step.Edit = Edit{Kind: MarkSpread, Count: p.Joined()}
	}
	return step, step.Edit.Kind != ""
}

// leaving counts the groups that have a holder to spare, which may turn out to be this node.
func (p *planner) leaving(node uint64) (groups int) {
	for _, h := range p.Layout.Groups[1:] {
		if len(h.Want) > p.Layout.Replicas && slices.Contains(h.Want, node) {
			groups++
		}
	}
	return groups
}

// spreadPools evens out each pool's containers, and then the nodes' totals. It moves a
// container towards the node that has most of its group, so that this can lead it.
func (p *planner) spreadPools() (Step, bool) {
	if p.Layout.Spread != p.Joined() {
		return Step{}, false
	}
	for _, name := range p.UserPools() {
		pool := p.Pools[name]
		if !p.due(pool.Spread) {
			continue
		}
		share := map[uint64]int{}
		for _, at := range pool.Containers {
			share[at.Node]++
		}
		var best Move
		var bestScore [3]int
		for number, at := range pool.Containers {
			group := int(at.Group)
			for _, to := range p.Layout.Groups[group].Want {
				score := [3]int{share[at.Node] - share[to], p.owned[seat{group, to}] - p.owned[seat{group, at.Node}], p.load[at.Node] - p.load[to]}
				move := Move{Pool: name, PoolID: pool.ID, Container: number, Epoch: at.Epoch, To: to}
				if (score[0] > 1 || score[0] == 1 && score[2] > 1) && slices.Compare(score[:], bestScore[:]) > 0 &&
					p.Member(to).Open() && p.Member(at.Node).Live() && p.Layout.Groups[group].Holds(to) && !p.Stuck(move) {
					best, bestScore = move, score
				}
			}
		}
		if best.To != 0 {
			return Step{Move: best}, true
		}
		return Step{Edit: Edit{Kind: MarkSpread, Pool: name, Count: p.Joined()}}, true
	}
	return Step{}, false
}

// Balanced reports whether every group has settled, and all is spread over the nodes that have joined.
func (c *Catalog) Balanced() bool {
	return c.Layout.Spread == c.Joined() && len(c.Layout.Wishes) == 0 &&
		!slices.ContainsFunc(c.Layout.Groups, func(h Holders) bool { return !h.Settled() }) &&
		!slices.ContainsFunc(c.UserPools(), func(name string) bool { return c.Pools[name].Spread != c.Joined() })
}

// Replaceable reports whether a node has a replica that another could take, or no longer needs to.
func (c *Catalog) Replaceable(node uint64) bool {
	for group, h := range c.Layout.Groups {
		others := count(h.Want, func(id uint64) bool { return !c.Member(id).Draining && h.Holds(id) })
		spare := slices.ContainsFunc(c.Open(), func(m *Member) bool { return !h.Holds(m.ID) })
		if slices.Contains(with(h.Want, h.Voters...), node) && (spare || others >= c.Layout.size(group)) {
			return true
		}
	}
	return false
}
