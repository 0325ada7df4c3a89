package control

import (
	"context"
	"slices"

	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Bounds of a layout.
const (
	MaxDataGroups = 256
	MaxReplicas   = 9
	// maxControlVoters bounds the nodes that each change of the catalog waits for. The others only follow.
	maxControlVoters = 5
)

// Layout says which nodes hold which groups.
type Layout struct {
	Replicas int `json:"replicas"`
	// Groups has the control group, and then the data groups.
	Groups []Holders `json:"groups"`
	// Spread is the count of joined nodes over which the replicas were last spread, or SpreadNow.
	Spread int `json:"spread"`
	// Wishes are moves that wait for their node to hold the container's group.
	Wishes []Move `json:"wishes,omitempty"`
	// Protocol is the version of the peer protocol that the cluster has switched to, or 0 while it runs version 1.
	Protocol int `json:"protocol,omitempty"`
}

// SpreadNow stands for a Spread that an operator has asked to be made anew.
const SpreadNow = -1

func with(set []uint64, more ...uint64) []uint64 {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(set, more))))
}

func without(set []uint64, node uint64) []uint64 {
	return slices.DeleteFunc(slices.Clone(set), func(other uint64) bool { return other == node })
}

func count(ids []uint64, holds func(uint64) bool) (n int) {
	for _, id := range ids {
		if holds(id) {
			n++
		}
	}
	return n
}

// size gives how many voters a group should have.
func (l Layout) size(group int) int {
	if group == 0 {
		return maxControlVoters
	}
	return l.Replicas
}

// FirstLayout has every group on node 1.
func FirstLayout(replicas, dataGroups int) Layout {
	first := []uint64{1}
	return Layout{Replicas: replicas, Groups: slices.Repeat([]Holders{{Want: first, Voters: first, Index: 1, Had: first}}, 1+dataGroups)}
}

// welcoming gives the layout with a new node in each group that has too few.
func (l Layout) welcoming(node uint64) Layout {
	l.Groups = slices.Clone(l.Groups)
	for i, h := range l.Groups {
		if len(h.Want) < l.size(i) && h.Index > 0 {
			l.Groups[i].Want, l.Groups[i].Had = with(h.Want, node), with(h.Had, node)
		}
	}
	return l
}

// using gives the layout with the groups of some pools InUse, and whether that is a change.
func (l Layout) using(pools map[string]*Pool) (_ Layout, changed bool) {
	l.Groups = slices.Clone(l.Groups)
	for _, p := range pools {
		if p == nil {
			continue
		}
		for _, at := range p.Containers {
			changed = changed || l.Groups[at.Group].NeverUsed
			l.Groups[at.Group].NeverUsed = false
		}
	}
	return l, changed
}

// Edit is one change of the layout. It is checked as it is applied, so one that was
// planned on a stale catalog does no harm.
type Edit struct {
	Kind  EditKind `json:"kind"`
	Group int      `json:"group,omitempty"`
	Node  uint64   `json:"node,omitempty"`
	// Seen is the group as the edit's author saw it.
	Seen Holders `json:"seen,omitzero"`
	Wish Move    `json:"wish,omitzero"`
	// Pool is the one to mark as spread, or empty for the replicas.
	Pool  string `json:"pool,omitempty"`
	Count int    `json:"count,omitempty"`
}

// EditKind is what an Edit does.
type EditKind string

// The kinds.
const (
	AddHolder  EditKind = "add"
	DropHolder EditKind = "drop"
	// Observed reports the Voters and Learners in Seen, of founding 0.
	Observed   EditKind = "observed"
	Wiped      EditKind = "wiped"
	Wish       EditKind = "wish"
	Unwish     EditKind = "unwish"
	MarkSpread EditKind = "spread"
	Respread   EditKind = "respread"
	// Grow raises the number of data groups to Count.
	Grow EditKind = "grow"
)

// Edit commits one.
func (g Group) Edit(ctx context.Context, e Edit) error {
	_, err := g.proposeJSON(ctx, commandEdit, e)
	return err
}

func (m *Machine) applyEdit(batch *store.Batch, e Edit) (any, error) {
	next := *m.Catalog()
	pools, refusal := next.edit(e)
	if refusal != nil {
		return refusal, nil
	}
	m.publish(&next)
	if err := storeRecords(batch, poolPrefix, pools); err != nil {
		return nil, err
	}
	return nil, next.Layout.store(batch)
}

func (l Layout) store(batch *store.Batch) error {
	return storeRecords(batch, "", map[string]*Layout{layoutKey: &l})
}

// edit changes a copy of a catalog, and gives the pools that it has replaced.
func (c *Catalog) edit(e Edit) (pools map[string]*Pool, refusal error) {
	l := &c.Layout
	if l.Groups = slices.Clone(l.Groups); e.Group < 0 || e.Group >= len(l.Groups) {
		return nil, ErrOvertaken
	}
	h, pools := &l.Groups[e.Group], map[string]*Pool{}
	switch e.Kind {
	case AddHolder, DropHolder:
		return nil, c.changeHolder(h, e)
	case Observed:
		h.takeReport(replica.Members{Voters: e.Seen.Voters, Learners: e.Seen.Learners, Index: e.Seen.Index})
	case Wiped:
		if h.Stale(e.Node) {
			h.Had = without(h.Had, e.Node)
		}
	case Wish, Unwish:
		if l.Wishes = slices.DeleteFunc(slices.Clone(l.Wishes), e.Wish.sameContainer); e.Kind == Wish {
			l.Wishes = append(l.Wishes[max(len(l.Wishes)-MaxContainers, 0):], e.Wish)
		}
	case MarkSpread, Respread:
		if e.Pool == "" {
			l.Spread = e.Count
		}
		for name, p := range c.Pools {
			if name == e.Pool || e.Kind == Respread {
				pools[name] = new(*p)
				pools[name].Spread = e.Count
			}
		}
		c.Pools = patched(c.Pools, pools)
	case Grow:
		return nil, c.grow(e.Count)
	}
	return pools, nil
}

func (c *Catalog) changeHolder(h *Holders, e Edit) error {
	m := c.Member(e.Node)
	switch {
	case m == nil || !slices.Equal(h.Want, e.Seen.Want):
	case h.State() == Founding && h.Founding > 0: // only a Refound changes the founder
	case e.Kind == AddHolder && !m.Removing && !h.Stale(e.Node):
		// A planner of protocol 1 replaces a founder in this way, and all nodes must apply that alike.
		if h.State() == Founding {
			h.Want = nil
		}
		h.Want, h.Had = with(h.Want, e.Node), with(h.Had, e.Node)
		return nil
	case e.Kind == DropHolder && len(h.Want) > 1 && c.ownership()[seat{e.Group, e.Node}] == 0:
		h.Want = without(h.Want, e.Node)
		return nil
	}
	return ErrOvertaken
}

// grow has each new group founded by one node. The others are then added as to any group that is short.
func (c *Catalog) grow(dataGroups int) error {
	l, nodes := &c.Layout, c.Open()
	if dataGroups < len(l.Groups)-1 || dataGroups > MaxDataGroups {
		return wire.Errorf(wire.Invalid, "the cluster has %d data groups, and that can only rise, to %d at most", len(l.Groups)-1, MaxDataGroups)
	} else if len(nodes) == 0 {
		return errNoNode
	}
	var founding uint64
	if c.Protocol() > 1 {
		founding = 1
	}
	for len(l.Groups) <= dataGroups {
		founder := nodes[len(l.Groups)%len(nodes)].ID
		l.Groups = append(l.Groups, foundedBy(founder, founding))
		l.Spread = SpreadNow
	}
	return nil
}

// seat is a node in a group.
type seat struct {
	group int
	node  uint64
}

// ownership counts the containers that each node owns in each group.
func (c *Catalog) ownership() map[seat]int {
	owned := map[seat]int{}
	for _, p := range c.Pools {
		for _, at := range p.Containers {
			owned[seat{int(at.Group), at.Node}]++
		}
	}
	return owned
}

// Leaders gives each group to the live voter that owns most of its containers, which
// saves their writes a hop each way.
func (c *Catalog) Leaders() []uint64 {
	owned, leaders := c.ownership(), make([]uint64, len(c.Layout.Groups))
	for group, h := range c.Layout.Groups {
		for _, id := range h.Want {
			m, best := c.Member(id), c.Member(leaders[group])
			if m.Live() && h.Holds(id) && (best == nil || owned[seat{group, id}] > owned[seat{group, best.ID}] || m.Open() && !best.Open()) {
				leaders[group] = id
			}
		}
	}
	return leaders
}

// HolderOf gives a live node with a copy of a group: self if that is one. It gives 0 if there is none.
func (c *Catalog) HolderOf(group uint32, self uint64) uint64 {
	h := c.Layout.Groups[group]
	for _, id := range append([]uint64{self}, h.Voters...) {
		if h.Holds(id) && (id == self || !c.Member(id).Dead) {
			return id
		}
	}
	return 0
}
