package control

import (
	"fmt"
	"slices"

	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The model has the real catalog, planner, duties and choice of member changes. Raft is reduced to
// what it guarantees: each founding is one sequence of member lists, and any voter may lead it.
// A node that the catalog calls dead may be merely slow, so it can go on acting.

const (
	modelGroup    = 1 // the one that is added
	modelReplicas = 2
	maxModelNodes = 4
	maxFoundings  = 5
)

// scope is the size of a cluster, and how often each thing may still happen to it.
type scope struct {
	nodes int
	// A lag is a node that stops learning of commits for a while. A delay is a proposal that commits later than others.
	deaths, removals, lags, delays int
}

// design switches parts of the life cycle off.
type design struct {
	// unnumbered is peer protocol 1, whose planner replaces a founder that is being removed.
	unnumbered bool
	// freeChanges lets a leader change members without waiting for its reports.
	freeChanges bool
}

// world is one state. It is copied for each step, and what it points to is never changed.
type world struct {
	design
	left    scope
	catalog *Catalog
	// logs has the true members of each founding. Index is 0 for one that nobody has founded.
	logs    [maxFoundings]replica.Members
	entered [1 + maxModelNodes]uint64 // each node's founding
	hasCopy [1 + maxModelNodes]bool
	// dataIn is 1 more than the founding that got the container, or 0.
	dataIn uint64

	laggard     uint64
	laggardSees *Catalog
	delayed     *proposal

	broken string // the invariant that the last step broke
}

// proposal is a command on its way to the control group. It gives the catalog after it, or nil if it is refused.
type proposal struct {
	name  string
	apply func(*Catalog) *Catalog
	// outdated is set for a command that holds an index or an epoch, which its name leaves out.
	outdated func(*Catalog) bool
}

// step is a way from one world to the next. It is fair if live nodes take it by themselves sooner or later.
type step struct {
	name string
	fair bool
	next world
}

func newWorld(d design, s scope) world {
	c := &Catalog{Layout: FirstLayout(modelReplicas, 0), Modules: map[string]*Module{"m": {Name: "m", Current: 1, Versions: []Version{{Number: 1}}}}}
	for id := range uint64(s.nodes) {
		c.Members = append(c.Members, &Member{ID: id + 1, Key: []byte{byte(id)}, Joined: int(id) + 1})
	}
	if !d.unnumbered {
		c.Layout.Protocol = 2
	}
	w := world{design: d, left: s, catalog: c}
	return w.commit(editing(Edit{Kind: Grow, Count: modelGroup}))
}

func editing(e Edit) *proposal {
	return &proposal{name: fmt.Sprint(e.Kind, " ", e.Node, " seeing ", e.Seen.Want), apply: func(c *Catalog) *Catalog {
		next := *c
		if _, refusal := next.edit(e); refusal != nil {
			return nil
		}
		return &next
	}}
}

func commanding(name string, command *pb.ControlCommand) *proposal {
	return &proposal{name: name, apply: func(c *Catalog) *Catalog {
		next := *c
		if refusal, _ := next.apply(command); refusal != nil {
			return nil
		}
		return &next
	}}
}

func reporting(event Event, node uint64) *proposal {
	return &proposal{name: fmt.Sprint(event, " ", node), apply: func(c *Catalog) *Catalog {
		member, refusal := c.after(report{Event: event, Member: *c.Member(node)})
		if refusal != nil {
			return nil
		}
		next := *c
		next.Members = slices.Clone(c.Members)
		next.Members[node-1] = &member
		return &next
	}}
}

// onMachine makes a proposal of a command that only a Machine can apply.
func onMachine(name string, apply func(*Machine, store.Overlay)) *proposal {
	return &proposal{name: name, apply: func(c *Catalog) *Catalog {
		var m Machine
		m.publish(new(*c))
		apply(&m, store.Overlay{Changes: &store.Batch{}})
		return m.Catalog()
	}}
}

func moving(move Move) *proposal {
	p := onMachine(fmt.Sprint("move to ", move.To, move.Recovery), func(m *Machine, state store.Overlay) {
		_, _ = m.applyMoves(state.Changes, []Move{move})
	})
	p.outdated = func(c *Catalog) bool { return c.Pools["p"].Containers[0].Epoch != move.Epoch }
	return p
}

func (w world) group() Holders { return w.catalog.Layout.Groups[modelGroup] }

func (w world) commit(p *proposal) world {
	next := p.apply(w.catalog)
	if next == nil {
		return w
	}
	// The control group is not under study, so it is at once on all nodes that are not being removed.
	var staying []uint64
	for _, m := range next.Members {
		if !m.Removing {
			staying = append(staying, m.ID)
		}
	}
	// It drops dead voters as well, if enough are left.
	voters := slices.DeleteFunc(slices.Clone(staying), func(id uint64) bool { return next.Member(id).Dead })
	if len(voters) < minControlVoters {
		voters = staying
	}
	next.Layout.Groups = []Holders{{Want: voters, Voters: voters, Index: 1}, next.Layout.Groups[modelGroup]}
	w.catalog = next
	if len(next.Pools) > 0 && w.dataIn == 0 {
		h := w.group()
		w.dataIn = 1 + h.Founding
		if !w.unnumbered && len(h.Voters) < min(modelReplicas, len(staying)) {
			w.broken = "a container is in a group that lacks replicas"
		}
	}
	return w
}

// propose gives the steps in which a proposal commits at once, or later.
func (w world) propose(by string, fair bool, p *proposal) []step {
	steps := []step{{by + p.name, fair, w.commit(p)}}
	if w.left.delays > 0 && w.delayed == nil {
		w.left.delays--
		w.delayed = p
		steps = append(steps, step{by + p.name + ", delayed", false, w})
	}
	return steps
}

func (w world) steps() []step {
	steps := slices.Concat(w.plannerSteps(), w.outsideSteps())
	for _, m := range w.catalog.Members {
		steps = append(steps, w.nodeSteps(m.ID)...)
	}
	return steps
}

func (w world) plannerSteps() (steps []step) {
	c := w.catalog
	outlook := Outlook{Calm: true, Lost: func(id uint64) bool { return c.Member(id).Dead }, Stuck: func(Move) bool { return false }}
	switch planned, found := c.NextStep(outlook); {
	case !found:
	case planned.Refound != nil:
		name := fmt.Sprint("refound ", planned.Refound.GetFounding(), planned.Refound.GetFounder())
		steps = w.propose("planner: ", true, commanding(name, &pb.ControlCommand{Command: &pb.ControlCommand_Refound{Refound: planned.Refound}}))
	case planned.Remove != 0:
		steps = w.propose("planner: ", true, reporting(Removed, planned.Remove))
	case planned.Move.To != 0:
		steps = w.propose("planner: ", true, moving(planned.Move))
	case planned.Edit.Group == 0 && planned.Edit.Kind != MarkSpread:
		panic("the control group should need no step")
	case planned.Edit.Kind != MarkSpread: // without the mark, the planner stays as eager as it can be
		steps = w.propose("planner: ", true, editing(planned.Edit))
	}
	if h := w.group(); w.unnumbered && h.State() == Founding && c.Member(h.Want[0]).Removing {
		replace := Edit{Kind: AddHolder, Group: modelGroup, Node: c.Open()[0].ID, Seen: Holders{Want: h.Want}}
		steps = append(steps, w.propose("planner of protocol 1: ", true, editing(replace))...)
	}
	if p := c.Pools["p"]; p != nil && c.Member(p.Containers[0].Node).Dead {
		recovery := Move{Pool: "p", PoolID: p.ID, Epoch: p.Containers[0].Epoch, To: c.HolderOf(modelGroup, 0), Recovery: true}
		steps = append(steps, w.propose("recovery: ", true, moving(recovery))...)
	}
	return steps
}

// outsideSteps gives what operators, the failure detector and the network do.
func (w world) outsideSteps() (steps []step) {
	if w.delayed != nil {
		next := w
		next.delayed = nil
		steps = append(steps, step{"at last: " + w.delayed.name, true, next.commit(w.delayed)})
	}
	if w.laggard != 0 {
		next := w
		next.laggard, next.laggardSees = 0, nil
		steps = append(steps, step{fmt.Sprint("node ", w.laggard, " catches up"), true, next})
	}
	if len(w.catalog.Pools) == 0 {
		if change, err := w.catalog.PutPool("p", wire.PoolSpec{Module: "m", Containers: 1}); err == nil {
			name := fmt.Sprint("make a pool on ", change.Pools["p"].Containers[0].Node)
			steps = append(steps, w.propose("", false, onMachine(name, func(m *Machine, state store.Overlay) { _, _ = m.applyChange(state, change) }))...)
		}
	}
	for _, m := range w.catalog.Present() {
		happen := func(event Event, left scope) {
			next, p := w, reporting(event, m.ID)
			next.left = left
			steps = append(steps, step{p.name, false, next.commit(p)})
		}
		if left := w.left; m.Dead {
			happen(Ready, left)
		} else if left.deaths > 0 && len(w.catalog.Open()) > 1 {
			left.deaths--
			happen(Died, left)
		}
		if left := w.left; left.removals > 0 && !m.Removing {
			left.removals--
			happen(Remove, left)
		}
		if w.left.lags > 0 && w.laggard == 0 {
			next := w
			next.left.lags--
			next.laggard, next.laggardSees = m.ID, w.catalog
			steps = append(steps, step{fmt.Sprint("node ", m.ID, " starts to lag"), false, next})
		}
	}
	return steps
}

// nodeSteps gives what a node may do by the catalog as it knows that.
func (w world) nodeSteps(node uint64) (steps []step) {
	known := w.catalog
	if node == w.laggard {
		known = w.laggardSees
	}
	if known.Member(node).Removed {
		return nil
	}
	by, h := fmt.Sprint("node ", node, ": "), known.Layout.Groups[modelGroup]
	live := func(id uint64) bool { return !w.catalog.Member(id).Dead }
	local, leader := replica.Members{Founding: w.entered[node]}, uint64(0)
	if w.hasCopy[node] {
		local = w.logs[w.entered[node]]
	}
	votes := slices.Contains(local.Voters, node)
	quorate := live(node) && 2*count(local.Voters, live) > len(local.Voters)
	if votes && quorate {
		leader = node
	}

	switch known.DutyOf(node, modelGroup, local, leader) {
	case EnterFounding, FoundUnnumbered:
		steps = append(steps, step{fmt.Sprint(by, "enter founding ", h.Founding), live(node), w.enter(node, h)})
	case WipeCopy:
		if w.group().Stale(node) { // it checks that behind a barrier
			next := w
			next.hasCopy[node] = false
			steps = next.propose(by, live(node), editing(Edit{Kind: Wiped, Group: modelGroup, Node: node}))
		}
	case ReportMembers:
		p := commanding(fmt.Sprint("report ", local.Founding, local.Voters, local.Learners), groupReport(modelGroup, local))
		p.outdated = func(c *Catalog) bool { return c.Layout.Groups[modelGroup].Index >= local.Index }
		steps = w.propose(by, live(node), p)
	}
	if votes {
		steps = append(steps, w.changeMembers(node, known, live, quorate)...)
		steps = append(steps, w.changeMembers(node, known, func(uint64) bool { return true }, false)...)
	}
	return steps
}

func (w world) enter(node uint64, h Holders) world {
	if w.hasCopy[node] && w.dataIn == 1+w.entered[node] {
		w.broken = "a replica with data is discarded"
	}
	w.entered[node], w.hasCopy[node] = h.Founding, h.IsFounder(node)
	if h.IsFounder(node) {
		if w.logs[h.Founding].Index > 0 {
			w.broken = "two nodes found one group"
		}
		w.logs[h.Founding] = replica.Members{Voters: []uint64{node}, Index: 1, Founding: h.Founding}
	}
	return w
}

// changeMembers gives a leader's next change, where the nodes that it reaches have caught up if they are in its founding.
func (w world) changeMembers(leader uint64, known *Catalog, reaches func(uint64) bool, fair bool) []step {
	founding := w.entered[leader]
	now, wanted := w.logs[founding], known.Wanted(modelGroup)
	if w.freeChanges && wanted.From.Founding == founding {
		wanted.From = nil
	}
	caughtUp := map[uint64]bool{}
	for _, id := range slices.Concat(now.Voters, now.Learners) {
		caughtUp[id] = w.entered[id] == founding && reaches(id)
	}
	change := wanted.NextChange(now, leader, caughtUp)
	if change.Kind == replica.NoChange || change.Kind == replica.HandOver { // any voter may lead anyway
		return nil
	}
	now.Voters, now.Learners = without(now.Voters, change.Node), without(now.Learners, change.Node)
	switch change.Kind {
	case replica.MakeLearner:
		now.Learners = with(now.Learners, change.Node)
	case replica.MakeVoter:
		now.Voters, w.hasCopy[change.Node] = with(now.Voters, change.Node), true
	}
	now.Index++
	w.logs[founding] = now
	return []step{{fmt.Sprintf("node %d: founding %d gets voters %v and learners %v", leader, founding, now.Voters, now.Learners), fair, w}}
}

// key is equal for worlds from which the same can happen.
func (w world) key() string {
	key := make([]byte, 0, 128)
	numbers := func(all ...uint64) {
		for _, n := range all {
			key = append(key, byte(n))
		}
	}
	flags := func(all ...bool) {
		for _, flag := range all {
			if key = append(key, 0); flag {
				key[len(key)-1] = 1
			}
		}
	}
	sets := func(all ...[]uint64) {
		for _, set := range all {
			key = append(key, 0)
			for _, id := range set {
				key[len(key)-1] |= 1 << id
			}
		}
	}
	// Of an index it matters only how far it is behind its log, and then only whether by nothing, one or more.
	holders := func(h Holders) {
		sets(h.Want, h.Voters, h.Learners, h.Had)
		numbers(min(w.logs[h.Founding].Index-h.Index, 2), h.Founding, uint64(h.State()))
	}
	numbers(uint64(w.left.deaths), uint64(w.left.removals), uint64(w.left.lags), uint64(w.left.delays), w.dataIn, w.laggard)
	numbers(w.entered[:]...)
	flags(w.hasCopy[:]...)
	holders(w.group())
	for founding, log := range w.logs {
		flags(log.Index > 0)
		if slices.Contains(w.entered[1:], uint64(founding)) {
			sets(log.Voters, log.Learners)
		}
	}
	for _, m := range w.catalog.Members {
		flags(m.Dead, m.Removing, m.Removed)
	}
	if p := w.catalog.Pools["p"]; p != nil {
		numbers(p.Containers[0].Node)
	}
	if w.laggard != 0 {
		holders(w.laggardSees.Layout.Groups[modelGroup])
		flags(w.laggardSees.Member(w.laggard).Removed)
	}
	if w.delayed != nil {
		key = append(key, w.delayed.name...)
		flags(w.delayed.outdated != nil && w.delayed.outdated(w.catalog))
	}
	return string(key)
}
