package deploy

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
)

const (
	// eraseWait is how long the deletion of a pool waits for its state to be erased, which then goes on by itself.
	eraseWait = 10 * time.Second
	// A failed erasing is tried again after a pause that grows between these.
	minErasePause = 100 * time.Millisecond
	maxErasePause = 15 * time.Second
	// sweepPeriod is how often the leader looks for the bytes of uploads that were cut short.
	sweepPeriod = time.Hour
)

// Tidy frees the space of deleted pools and modules until ctx ends. Each pool is erased by itself, and
// for as long as that takes, because erasing waits for the receivers of the pool's last messages.
func (s *Service) Tidy(ctx context.Context) {
	var work sync.WaitGroup
	defer work.Wait()
	work.Go(func() { s.sweepModules(ctx) })
	erasers := map[control.PoolID]context.CancelFunc{}
	for ctx.Err() == nil {
		catalog := s.Control.Catalog()
		var mine []control.PoolID
		// A leader of peer protocol 1 erases only after a change of its own, so until the upgrade every node does.
		if catalog.Leader() == s.Node || catalog.Protocol() == 1 {
			mine = catalog.Erasing
		}
		maps.DeleteFunc(erasers, func(id control.PoolID, stop context.CancelFunc) bool {
			over := !slices.Contains(mine, id)
			if over {
				stop()
			}
			return over
		})
		for _, id := range mine {
			if erasers[id] == nil {
				erasing, stop := context.WithCancel(ctx)
				erasers[id] = stop
				work.Go(func() { s.keepErasing(erasing, id) })
			}
		}
		select {
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
	}
}

// keepErasing tries until a deleted pool's state is gone, or ctx ends.
func (s *Service) keepErasing(ctx context.Context, id control.PoolID) {
	warned := false
	for pause := minErasePause; ; pause = min(2*pause, maxErasePause) {
		// Nodes close the pool first, so that none writes to what has been erased.
		s.Spread(ctx, nil, nil)
		err := s.erase(ctx, id)
		if err == nil {
			err = s.markErased(ctx, id)
		}
		if err == nil || ctx.Err() != nil {
			return
		}
		if pause == maxErasePause && !warned {
			warned = true
			s.Logger.Warn("a deleted pool still takes up space; erasing it goes on", "id", id, "error", err)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

func (s *Service) markErased(ctx context.Context, id control.PoolID) error {
	const subject = "deleted pools"
	if err := s.committing.Take(ctx, subject, 1); err != nil {
		return err
	}
	defer s.committing.Release(subject, 1)
	for {
		catalog := s.Control.Catalog()
		if !slices.Contains(catalog.Erasing, id) {
			return nil
		}
		err := s.Control.Commit(ctx, catalog.Erased(id))
		if !errors.Is(err, control.ErrOvertaken) {
			return err
		}
	}
}

// awaitErased returns once a deleted pool's state is gone, or after eraseWait.
func (s *Service) awaitErased(ctx context.Context, id control.PoolID) {
	ctx, cancel := context.WithTimeout(ctx, eraseWait)
	defer cancel()
	for ctx.Err() == nil {
		catalog := s.Control.Catalog()
		if !slices.Contains(catalog.Erasing, id) {
			return
		}
		select {
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
	}
}

// dropUnused frees the bytes of those versions that the catalog does not name. A change frees only its own,
// because a sweep of all would also take the bytes of other uploads that are under way.
func (s *Service) dropUnused(ctx context.Context, digests []string) {
	if len(digests) > 0 {
		s.sweep(ctx, func(digest string) bool { return slices.Contains(digests, digest) })
	}
}

// sweepModules frees what crashes have left: when this node starts, and now and then while it leads.
func (s *Service) sweepModules(ctx context.Context) {
	all := func(string) bool { return true }
	s.sweep(ctx, all)
	for {
		select {
		case <-time.After(sweepPeriod):
		case <-ctx.Done():
			return
		}
		if s.Control.Catalog().Leader() == s.Node {
			s.sweep(ctx, all)
		}
	}
}

func (s *Service) sweep(ctx context.Context, among func(digest string) bool) {
	err := s.Control.SweepBlobs(ctx, among)
	if err != nil && ctx.Err() == nil {
		s.Logger.Warn("deleted modules still take up space", "error", err)
	}
}
