package control

import "slices"

// due reports whether what was last spread over so many nodes should be spread again now.
func (p *planner) due(spread int) bool {
	return spread == SpreadNow || spread < p.Joined() && (p.Calm || len(p.Pools) == 0)
}

// spreadReplicas adds a holder to a group that would be better off with it than with one
// that it has, which trim then drops. Each swap adds a zone or evens out the counts, so it ends.
// A node takes in one group at a time for the sake of evenness, which leaves its link to repairs.
func (p *planner) spreadReplicas() (Step, bool) {
	if !p.due(p.Layout.Spread) {
		return Step{}, false
	}
	busy, bestGain, step := false, 0, Step{}
	for group, h := range p.Layout.Groups {
		if !h.Settled() || len(h.Want) > p.Layout.size(group) || slices.ContainsFunc(h.Had, func(id uint64) bool { return h.Stale(id) && p.Member(id).Open() }) {
			busy = busy || p.Quorate(h) || h.State() == Founding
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
			if gain > 0 && p.copying[next] {
				busy = true
			} else if gain > bestGain {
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
	if p.Layout.Spread != p.Joined() || p.NoMoreMoves {
		return Step{}, false
	}
	for _, name := range p.UserPools() {
		pool := p.Pools[name]
		// A pool's shares are not known while one of its containers is moving.
		if !p.due(pool.Spread) || slices.ContainsFunc(p.Moving, func(m Move) bool { return m.PoolID == pool.ID }) {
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
