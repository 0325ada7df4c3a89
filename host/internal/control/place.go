package control

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/wire"
)

var errNoNode = wire.Errorf(wire.Unavailable, "no node is ready to own containers")

// place spreads a new pool's containers over nodes and groups so that, where there are
// groups enough, all of a group's containers share a node, which can then lead it. It
// also gives the pool's Spread.
func (c *Catalog) place(firstTurn, containers int) (addresses []Address, spread int, err error) {
	open := c.Open()
	if len(open) == 0 {
		open = c.Live()
	}
	held, own := map[uint64][]uint32{}, map[uint64][]uint32{}
	for group := 1; group < len(c.Layout.Groups); group++ {
		if h := c.Layout.Groups[group]; h.State() == Unused && !c.takesContainers(h) {
			continue
		}
		var primary uint64
		for _, m := range open {
			if c.Layout.Groups[group].Holds(m.ID) {
				if held[m.ID] = append(held[m.ID], uint32(group)); primary == 0 || len(own[m.ID]) < len(own[primary]) {
					primary = m.ID
				}
			}
		}
		own[primary] = append(own[primary], uint32(group))
	}
	nodes := slices.DeleteFunc(slices.Clone(open), func(m *Member) bool { return held[m.ID] == nil })
	if len(nodes) == 0 {
		return nil, 0, errNoNode
	} else if len(nodes) == len(open) {
		spread = c.Joined()
	}
	for turn := firstTurn; turn < firstTurn+containers; turn++ {
		node := nodes[turn%len(nodes)].ID
		groups := own[node]
		if groups == nil {
			groups = held[node]
		}
		addresses = append(addresses, Address{Group: groups[turn/len(nodes)%len(groups)], Node: node, Epoch: 1})
	}
	return addresses, spread, nil
}
