package cluster

import (
	"maps"
	"slices"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
)

// planTime is for how long moves gather before they are committed, so that one
// pool's slow plugin does not hold back those planned before it.
const planTime = 100 * time.Millisecond

// reconcile gives the containers of dead nodes to live ones, if this node leads.
func (s *Service) reconcile(catalog *control.Catalog, seen *verdicts) error {
	if catalog.Leader() != s.self.Node || seen.fenced || !slices.ContainsFunc(catalog.Members, func(m *control.Member) bool { return m.Dead && !m.Removed }) {
		return nil
	}
	if !s.Pools.Current() {
		return errStale
	}
	plan, began := s.newPlan(catalog, seen, 0), time.Now()
	var moves []control.Move
	for _, name := range slices.Sorted(maps.Keys(catalog.Pools)) {
		if moves = append(moves, s.planRecovery(plan, catalog, catalog.Pools[name])...); len(moves) >= control.MaxContainers || len(moves) > 0 && time.Since(began) > planTime {
			break // the new catalog brings the next round
		}
	}
	if len(moves) == 0 {
		return nil
	}
	made, err := s.Control.Move(s.ctx, moves)
	if err == nil {
		s.Logger.Info("recovered containers", "count", made)
	}
	for i := 0; i < len(plan.wishes) && err == nil; i++ {
		err = s.Control.Edit(s.ctx, control.Edit{Kind: control.Wish, Wish: plan.wishes[i]})
	}
	return err
}

func (s *Service) planRecovery(plan *plan, catalog *control.Catalog, record *control.Pool) (moves []control.Move) {
	choose := func(*abi.Recovery) int64 { return -1 }
	if p, err := s.Pools.Pool(record.Name); err == nil {
		placer := p.Placer()
		defer placer.Close()
		choose = placer.Choose
	}
	for number, at := range record.Containers {
		if owner := catalog.Member(at.Node); owner.Dead {
			choice := choose(&abi.Recovery{Pool: record.Name, Container: int64(number), Dead: pool.Describe(owner, plan.load[owner.ID]), Candidates: plan.offer(at.Group)})
			to, found := plan.place(at.Group, choice)
			if !found {
				continue
			}
			move := control.Move{Pool: record.Name, PoolID: record.ID, Container: number, Epoch: at.Epoch, To: uint64(to.ID), Recovery: true}
			// Calls don't wait for a replica to be made: the container goes on to the chosen node once there is one.
			if moves = append(moves, move); choice != to.ID && slices.ContainsFunc(plan.candidates, func(n abi.Node) bool { return n.ID == choice }) {
				move.Epoch, move.To, move.Recovery = at.Epoch+1, uint64(choice), false
				plan.wishes = append(plan.wishes, move)
			}
		}
	}
	return moves
}

// plan hands out nodes for containers, and keeps count of their load.
type plan struct {
	catalog    *control.Catalog
	candidates []abi.Node
	load       map[uint64]int
	turn       *int
	wishes     []control.Move
}

// newPlan takes as candidates the live nodes that don't seem lost, but for one.
func (s *Service) newPlan(catalog *control.Catalog, seen *verdicts, except uint64) *plan {
	p := &plan{catalog: catalog, load: catalog.Load(), turn: &s.turn}
	for _, m := range catalog.Live() {
		if m.ID != except && !seen.state(m.ID).Lost() {
			p.candidates = append(p.candidates, pool.Describe(m, p.load[m.ID]))
		}
	}
	return p
}

// offer gives the candidates for a container of a group. Those that are draining are among them only if no other holds it.
func (p *plan) offer(group uint32) []abi.Node {
	nodes := slices.Clone(p.candidates)
	for i, n := range nodes {
		nodes[i].HoldsReplica = p.catalog.Layout.Groups[group].Holds(uint64(n.ID))
	}
	open := slices.DeleteFunc(slices.Clone(nodes), func(n abi.Node) bool { return p.catalog.Member(uint64(n.ID)).Draining })
	if slices.ContainsFunc(open, func(n abi.Node) bool { return n.HoldsReplica }) {
		return open
	}
	return nodes
}

// place follows a choice that names a candidate which holds the group, and otherwise goes round-robin among those.
func (p *plan) place(group uint32, choice int64) (abi.Node, bool) {
	holders := slices.DeleteFunc(p.offer(group), func(n abi.Node) bool { return !n.HoldsReplica })
	if len(holders) == 0 {
		return abi.Node{}, false
	}
	if !slices.ContainsFunc(holders, func(n abi.Node) bool { return n.ID == choice }) {
		choice = holders[*p.turn%len(holders)].ID
		*p.turn++
	}
	node := &p.candidates[slices.IndexFunc(p.candidates, func(n abi.Node) bool { return n.ID == choice })]
	node.Load++
	return *node, true
}

// keepsQuorum reports whether the candidates are most of the control group's voters.
func (p *plan) keepsQuorum() bool {
	voters := p.catalog.Layout.Groups[0].Voters
	return 2*len(slices.DeleteFunc(slices.Clone(p.candidates), func(n abi.Node) bool { return !slices.Contains(voters, uint64(n.ID)) })) > len(voters)
}
