package control

import (
	"maps"
	"slices"
)

// stands gives the address of a wish's container, if it has not moved since.
func (c *Catalog) stands(w Move) (Address, bool) {
	p := c.Pools[w.Pool]
	if p == nil || p.ID != w.PoolID || w.Container < 0 || w.Container >= len(p.Containers) {
		return Address{}, false
	}
	return p.Containers[w.Container], p.Containers[w.Container].Epoch == w.Epoch
}

// moving reports whether a move's container is on its way somewhere already.
func (p *planner) moving(move Move) bool { return slices.ContainsFunc(p.Moving, move.sameContainer) }

// evict finds a container of a live owner that must go, and the least loaded holder for it.
func (p *planner) evict(must func(Address) bool) (Step, bool) {
	if p.NoMoreMoves {
		return Step{}, false
	}
	for _, name := range slices.Sorted(maps.Keys(p.Pools)) {
		pool := p.Pools[name]
		if p.AtShare[pool.ID] {
			continue
		}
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
			if move.To != 0 && !p.Stuck(move) && !p.moving(move) {
				return Step{Move: move}, true
			}
		}
	}
	return Step{}, false
}

func (p *planner) vacate() (Step, bool) {
	return p.evict(func(at Address) bool { return p.Member(at.Node).Draining })
}

func (p *planner) wished(group int, node uint64) bool {
	return slices.ContainsFunc(p.Layout.Wishes, func(w Move) bool {
		at, stands := p.stands(w)
		return stands && w.To == node && int(at.Group) == group
	})
}

func (p *planner) grantWish() (Step, bool) {
	for _, w := range p.Layout.Wishes {
		at, stands := p.stands(w)
		switch h := p.Layout.Groups[at.Group]; {
		case !stands || !p.Member(w.To).Open() || p.Stuck(w):
			return Step{Edit: Edit{Kind: Unwish, Wish: w}}, true
		case h.Holds(w.To) && p.Member(at.Node).Live() && !p.NoMoreMoves && !p.AtShare[w.PoolID] && !p.moving(w):
			return Step{Move: w}, true
		case !slices.Contains(h.Want, w.To) && !h.Stale(w.To):
			return p.change(AddHolder, int(at.Group), w.To)
		}
	}
	return Step{}, false
}
