package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/replica"
)

const (
	// leaveBatch is how many containers of a pool are drained together and move in one commit.
	leaveBatch = 64
	// maxDrains bounds the containers of all pools that are drained at one time.
	maxDrains = 1024
)

var errDrainTime = errors.New("some containers did not drain in time, and are left to be recovered")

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
	if !others.keepsQuorum() {
		return s.drainAll(ctx, nil)
	}
	// A plugin that has used up its time must not cost the other pools an orderly handover of the groups.
	drainErr := s.drainAll(ctx, others)
	if drainErr != nil && !errors.Is(drainErr, errDrainTime) {
		return drainErr
	}
	if _, err := s.Control.Report(ctx, control.Died, self); err != nil {
		return err
	}
	leads := func(g *replica.Group) bool { return g.Leader() == self.ID }
	for deadline := time.Now().Add(2 * time.Second); slices.ContainsFunc(s.Groups.Groups(), leads) && time.Now().Before(deadline) && ctx.Err() == nil; {
		time.Sleep(recheck / 10)
	}
	return drainErr
}

// departure is a container of this node, and where it goes. With no such node it is only drained.
type departure struct {
	container int
	to        *abi.Node
}

// drainAll drains each container of this node, and moves it if there is a plan. The pools go side by side.
// It returns with a quarter of ctx's time left, even if a callback is still running.
func (s *Service) drainAll(ctx context.Context, others *plan) error {
	deadline, _ := ctx.Deadline()
	ctx, cancel := context.WithTimeout(ctx, time.Until(deadline)*3/4)
	defer cancel()
	pools, drains := s.Control.Catalog().Pools, fair.New(maxDrains)
	ends := make(chan error, len(pools))
	for _, record := range pools {
		own := s.planDepartures(record, others)
		go func() { ends <- s.drainPool(ctx, record, own, drains) }()
	}
	var failures []error
	for range pools {
		select {
		case err := <-ends:
			failures = append(failures, err)
		case <-ctx.Done():
			return errors.Join(append(failures, errDrainTime)...)
		}
	}
	return errors.Join(failures...)
}

func (s *Service) planDepartures(record *control.Pool, others *plan) (own []departure) {
	for number, at := range record.Containers {
		if at.Node != s.self.Node {
			continue
		}
		d := departure{container: number}
		if others != nil {
			node, found := others.place(at.Group, -1)
			if found {
				d.to = &node
			}
		}
		own = append(own, d)
	}
	return own
}

func (s *Service) drainPool(ctx context.Context, record *control.Pool, own []departure, drains *fair.Limit) error {
	if len(own) == 0 {
		return nil
	}
	if err := s.Pools.SyncPools(ctx, record.Name); err != nil {
		return errors.Join(err, errDrainTime) // its code is still being compiled
	}
	p, _ := s.Pools.Pool(record.Name)
	if p == nil || p.ID() != record.ID { // it has been deleted
		return nil
	}
	var failures []error
	for batch := range slices.Chunk(own, leaveBatch) {
		if err := drains.Take(ctx, record.Name, int64(len(batch))); err != nil || ctx.Err() != nil {
			return errors.Join(append(failures, errDrainTime)...)
		}
		failures = append(failures, s.drainBatch(ctx, p, batch))
		drains.Release(record.Name, int64(len(batch)))
	}
	return errors.Join(failures...)
}

func (s *Service) drainBatch(ctx context.Context, p *pool.Pool, batch []departure) error {
	// A batch gets two thirds of the time that is left, so that one that never finishes leaves some for the next.
	deadline, _ := ctx.Deadline()
	patience := time.Until(deadline) * 2 / 3
	var mu sync.Mutex
	var moves []control.Move
	var plugs []pool.Plug
	var draining sync.WaitGroup
	for _, d := range batch {
		number, to := d.container, d.to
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
