package cluster

import (
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
)

const (
	// headStart is how long a pool's schedule_recover runs alone. After that it goes on beside the next pool's.
	headStart = 20 * time.Millisecond
	// planTime is for how long moves gather before they are committed.
	planTime = 100 * time.Millisecond
)

// recoverer gives the containers of dead nodes to live ones. Each pool's moves are planned on a goroutine
// of their own, so that a slow plugin delays only its own pool.
type recoverer struct {
	*Service
	turn     atomic.Uint64 // of round-robin placement, which goes on from plan to plan
	planning map[control.PoolID]bool
	planned  chan recovery
}

// recovery is the moves for one pool or several, and those that should follow once their nodes have a replica.
type recovery struct {
	pool          control.PoolID
	moves, wishes []control.Move
}

func (s *Service) keepRecovering() {
	r := &recoverer{Service: s, planning: map[control.PoolID]bool{}, planned: make(chan recovery)}
	s.repeat(r.step)
}

// step plans the recovery of some pools, if this node leads, and commits the plans that are ready.
// A plan that has become stale does no harm, because its moves no longer hold.
func (r *recoverer) step(catalog *control.Catalog, seen *verdicts) error {
	var ready recovery
	if stranded := r.stranded(catalog, seen); len(stranded) > 0 {
		if !r.Pools.Current() {
			return errStale
		}
		ready = r.startPlans(catalog, seen, stranded)
	}
	for limit := time.After(planTime); len(ready.moves) == 0 && len(r.planning) > 0; {
		arrived := r.collect(&ready, limit)
		if !arrived {
			return errMore
		}
	}
	if len(ready.moves) == 0 {
		return nil
	}
	made, err := r.Control.Move(r.ctx, ready.moves)
	if err != nil {
		return err
	}
	r.Logger.Info("recovered containers", "count", made)
	for _, wish := range ready.wishes {
		if err := r.Control.Edit(r.ctx, control.Edit{Kind: control.Wish, Wish: wish}); err != nil {
			return err
		}
	}
	return errMore
}

// stranded gives the pools that have containers on dead nodes and are not being planned, if this node leads.
func (r *recoverer) stranded(catalog *control.Catalog, seen *verdicts) (pools []*control.Pool) {
	anyDead := slices.ContainsFunc(catalog.Members, func(m *control.Member) bool { return m.Dead && !m.Removed })
	if catalog.Leader() != r.self.Node || seen.fenced || !anyDead {
		return nil
	}
	onDeadNode := func(at control.Address) bool { return catalog.Member(at.Node).Dead }
	for _, name := range slices.Sorted(maps.Keys(catalog.Pools)) {
		if record := catalog.Pools[name]; !r.planning[record.ID] && slices.ContainsFunc(record.Containers, onDeadNode) {
			pools = append(pools, record)
		}
	}
	return pools
}

// startPlans starts one pool's plan after another until it is time to commit, and gives those that are ready.
func (r *recoverer) startPlans(catalog *control.Catalog, seen *verdicts, pools []*control.Pool) (ready recovery) {
	plan, began := r.newPlan(catalog, seen, 0), time.Now()
	plan.turn = &r.turn
	for _, record := range pools {
		r.planning[record.ID] = true
		r.tasks.Go(func() {
			planned := r.planRecovery(plan, record)
			select {
			case r.planned <- planned:
			case <-r.ctx.Done():
			}
		})
		limit := time.After(headStart)
		for arrived := true; arrived && r.planning[record.ID] && len(ready.moves) < control.MaxContainers; {
			arrived = r.collect(&ready, limit)
		}
		if len(ready.moves) >= control.MaxContainers || len(ready.moves) > 0 && time.Since(began) > planTime {
			break // the new catalog brings the next round
		}
	}
	return ready
}

// collect adds the next plan that is finished to ready. It reports false if the limit comes first.
func (r *recoverer) collect(ready *recovery, limit <-chan time.Time) bool {
	select {
	case planned := <-r.planned:
		delete(r.planning, planned.pool)
		ready.moves = append(ready.moves, planned.moves...)
		ready.wishes = append(ready.wishes, planned.wishes...)
		return true
	case <-limit:
		return false
	}
}

func (s *Service) planRecovery(plan *plan, record *control.Pool) recovery {
	choose := func(*abi.Recovery) int64 { return -1 }
	if p, err := s.Pools.Pool(record.Name); err == nil {
		placer := p.Placer()
		defer placer.Close()
		choose = placer.Choose
	}
	out := recovery{pool: record.ID}
	for number, at := range record.Containers {
		owner := plan.catalog.Member(at.Node)
		if !owner.Dead || s.ctx.Err() != nil {
			continue
		}
		choice := choose(&abi.Recovery{
			Pool: record.Name, Container: int64(number),
			Dead: pool.Describe(owner, plan.load[owner.ID]), Candidates: plan.offer(at.Group),
		})
		to, found := plan.place(at.Group, choice)
		if !found {
			continue
		}
		move := control.Move{Pool: record.Name, PoolID: record.ID, Container: number, Epoch: at.Epoch, To: uint64(to.ID), Recovery: true}
		out.moves = append(out.moves, move)
		// Calls don't wait for a replica to be made: the container goes on to the chosen node once there is one.
		if choice != to.ID && plan.isCandidate(choice) {
			move.Epoch, move.To, move.Recovery = at.Epoch+1, uint64(choice), false
			out.wishes = append(out.wishes, move)
		}
	}
	return out
}
