package cluster

import (
	"errors"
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
	if catalog.Leader() != s.self.Node || seen.fenced || !slices.ContainsFunc(catalog.Members, func(m *control.Member) bool { return m.Dead }) {
		return nil
	}
	if !s.Pools.Current() {
		return errors.New("the catalog may be stale")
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
			choice := choose(&abi.Recovery{Pool: record.Name, Container: int64(number), Dead: pool.Describe(owner, plan.load[owner.ID]), Candidates: plan.candidates})
			moves = append(moves, control.Move{Pool: record.Name, PoolID: record.ID, Container: number, Epoch: at.Epoch, To: uint64(plan.place(choice).ID), Recovery: true})
		}
	}
	return moves
}

// plan hands out nodes for containers, and keeps count of their load.
type plan struct {
	candidates []abi.Node
	load       map[uint64]int
	turn       *int
}

// newPlan takes as candidates the live nodes that don't seem lost, but for one.
func (s *Service) newPlan(catalog *control.Catalog, seen *verdicts, except uint64) *plan {
	p := &plan{load: catalog.Load(), turn: &s.turn}
	for _, m := range catalog.Live() {
		if m.ID != except && !seen.state(m.ID).Lost() {
			p.candidates = append(p.candidates, pool.Describe(m, p.load[m.ID]))
		}
	}
	return p
}

// place follows a choice that names a candidate, and otherwise goes round-robin.
func (p *plan) place(choice int64) abi.Node {
	i := slices.IndexFunc(p.candidates, func(n abi.Node) bool { return n.ID == choice })
	if i < 0 {
		i = *p.turn % len(p.candidates)
		*p.turn++
	}
	p.candidates[i].Load++
	return p.candidates[i]
}
