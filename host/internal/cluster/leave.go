package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/replica"
)

// leaveBatch is how many containers are drained together and move in one commit.
const leaveBatch = 64

// Leave drains this node's containers. If a quorum will remain, it hands them and
// the lead of its groups to other nodes. What is left when ctx ends is recovered
// as after a crash.
func (s *Service) Leave(ctx context.Context) error {
	if s.leaving.Store(true); s.Serving() != nil {
		return nil
	}
	self := *s.Control.Catalog().Member(s.self.Node)
	others := s.newPlan(s.Control.Catalog(), s.detector.verdicts.Load(), self.ID)
	if !others.keepsQuorum() {
		return s.drainAll(ctx, nil)
	}
	if _, err := s.Control.Report(ctx, control.Leaving, self); err != nil {
		return err
	}
	// Others may be stopping too, so only now is it known who will stay.
	others = s.newPlan(s.Control.Catalog(), s.detector.verdicts.Load(), self.ID)
	if others.turn = new(int); !others.keepsQuorum() {
		return s.drainAll(ctx, nil)
	}
	if err := s.drainAll(ctx, others); err != nil {
		return err
	}
	if _, err := s.Control.Report(ctx, control.Died, self); err != nil {
		return err
	}
	leads := func(g *replica.Group) bool { return g.Leader() == self.ID }
	for deadline := time.Now().Add(2 * time.Second); slices.ContainsFunc(s.Groups.Groups(), leads) && time.Now().Before(deadline) && ctx.Err() == nil; {
		time.Sleep(recheck / 10)
	}
	return nil
}

// drainAll drains each container of this node, and moves it if there is a plan.
func (s *Service) drainAll(ctx context.Context, others *plan) error {
	if err := s.Pools.Sync(ctx); err != nil {
		return err
	}
	var failures []error
	for name, record := range s.Control.Catalog().Pools {
		p, err := s.Pools.Pool(name)
		var own []int
		for number, at := range record.Containers {
			if at.Node == s.self.Node && err == nil && p.ID() == record.ID {
				own = append(own, number)
			}
		}
		for batch := range slices.Chunk(own, leaveBatch) {
			if err := s.drainBatch(ctx, p, batch, others); ctx.Err() != nil {
				return errors.Join(append(failures, err)...)
			} else if err != nil {
				failures = append(failures, err)
			}
		}
	}
	return errors.Join(failures...)
}

func (s *Service) drainBatch(ctx context.Context, p *pool.Pool, containers []int, others *plan) error {
	// Half of what time is left goes to plugins, so that one that never finishes
	// leaves enough for the rest.
	deadline, _ := ctx.Deadline()
	patience := time.Until(deadline) / 2
	var mu sync.Mutex
	var moves []control.Move
	var plugs []pool.Plug
	var draining sync.WaitGroup
	for _, number := range containers {
		var to *abi.Node
		if others != nil {
			if node, found := others.place(p.Owner(number).Group, -1); found {
				to = &node
			}
		}
		draining.Go(func() {
			plugCtx, cancel := context.WithTimeout(ctx, patience)
			defer cancel()
			plug, err := p.Plug(plugCtx, number)
			if err != nil {
				return
			}
			if err := plug.Drain(ctx, patience, to); err != nil {
				s.Logger.Warn("a container did not drain", "pool", p.Name(), "container", number, "error", err)
				plug.Remove() // it is recovered instead, which runs recover
				return
			}
			mu.Lock()
			defer mu.Unlock()
			if plugs = append(plugs, plug); to != nil {
				moves = append(moves, plug.Move(uint64(to.ID)))
			}
		})
	}
	draining.Wait()
	var err error
	if len(moves) > 0 {
		_, err = s.Control.Move(ctx, moves)
		s.Pools.UpdateAddresses()
	}
	for _, plug := range plugs {
		plug.Remove()
	}
	return err
}
