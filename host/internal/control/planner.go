package control

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/pb"
)

// Outlook is what the planner's node knows beside the catalog.
type Outlook struct {
	// Lost reports whether a node has been dead for so long that its replicas should be made anew.
	Lost func(node uint64) bool
	// Stuck reports whether a move has just failed, and should be passed over for now.
	Stuck func(Move) bool
	// Calm says that no node has joined for a while, so that the next need not undo what is moved.
	Calm bool
	// Moving is the migrations that are under way, and NoMoreMoves says that no further one can start now.
	Moving      []Move
	NoMoreMoves bool
	// AtShare has the pools that may start no further move now, though others may.
	AtShare map[PoolID]bool
}

// Step is the next thing to do towards a sound and even cluster. One of its fields is set, or none.
type Step struct {
	Edit    Edit
	Refound *pb.Refound
	// Move is a live migration. It is the only step that takes long, so the caller runs it beside the next ones.
	Move Move
	// Remove is a node that holds nothing any more.
	Remove uint64
}

type planner struct {
	*Catalog
	Outlook
	owned    map[seat]int
	load     map[uint64]int // as it will be after the moves under way
	replicas map[uint64]int // of data groups, by node
	// copying has the live nodes that are taking in a group.
	copying map[uint64]bool
}

// NextStep plans one step. It is a pure function of the catalog and the outlook.
//
// Repair comes first, then what operators have asked for, then evenness. A step only starts a
// change, and no step waits for the end of another group's copy or another container's move.
// So a change that is stuck holds up nothing else.
func (c *Catalog) NextStep(o Outlook) (step Step, found bool) {
	p := newPlanner(c, o)
	stages := []func() (Step, bool){
		p.eachGroup(p.refoundIfStranded),
		p.eachGroup(p.repair),
		p.eachGroup(p.trim),
		p.finishRemoval,
		p.grantWish,
		p.vacate,
		p.spreadReplicas,
		p.spreadPools,
	}
	for _, stage := range stages {
		if step, found = stage(); found {
			break
		}
	}
	return step, found
}

func newPlanner(c *Catalog, o Outlook) *planner {
	p := &planner{Catalog: c, Outlook: o, owned: c.ownership(), load: c.Load(), replicas: map[uint64]int{}, copying: map[uint64]bool{}}
	for group, h := range c.Layout.Groups {
		for _, id := range h.Want {
			if group > 0 {
				p.replicas[id]++
			}
			// Without pools there is nothing to copy.
			if !h.Holds(id) && !c.Member(id).Dead && len(c.Pools) > 0 && c.Quorate(h) {
				p.copying[id] = true
			}
		}
	}
	for _, move := range o.Moving {
		if at, stands := c.stands(move); stands && !IsSystem(move.Pool) {
			p.load[at.Node]--
			p.load[move.To]++
		}
	}
	return p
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
