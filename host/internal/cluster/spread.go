package cluster

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/internal/peer"
)

const (
	loadRequest = peer.Request[load, none]("load")
	// refreshRequest is how peer protocol 1 asks for that. It names the pools to upgrade, and waits for all to load.
	refreshRequest = peer.Request[[]string, none]("refresh")

	// upgradesAtOnce is how many pools of one change run their upgrade callbacks together on a node.
	upgradesAtOnce = 8
)

// load asks a node to apply what is committed, to wait until some pools run that, and to run some pools' upgrade callbacks.
type load struct {
	Pools     []string `json:"pools"`
	Upgrading []string `json:"upgrading"`
}

// Spread returns once this node and every other that answers has applied what is committed, and runs the
// named pools accordingly. A node that does not answer follows by itself when it can.
func (s *Service) Spread(ctx context.Context, pools, upgrading []string) {
	var asking sync.WaitGroup
	for _, m := range s.Control.Catalog().Present() {
		asking.Go(func() {
			err := s.loadOn(ctx, m.ID, load{pools, upgrading})
			if err != nil && m.Live() && ctx.Err() == nil {
				s.Logger.Warn("a node is left to load a change later", "node", m.ID, "error", err)
			}
		})
	}
	asking.Wait()
}

func (s *Service) loadOn(ctx context.Context, node uint64, l load) error {
	return s.whileHeard(ctx, node, func(ctx context.Context) (err error) {
		if s.Control.Catalog().Protocol() == 1 {
			_, err = refreshRequest.Ask(ctx, s.Mesh, node, l.Upgrading)
		} else {
			_, err = loadRequest.Ask(ctx, s.Mesh, node, l)
		}
		return err
	})
}

func (s *Service) answerLoad(ctx context.Context, _ peer.Identity, l load) (none, error) {
	if err := s.Pools.RefreshPools(ctx, l.Pools...); err != nil {
		return none{}, err
	}
	s.runUpgrades(ctx, l.Upgrading)
	return none{}, nil
}

func (s *Service) answerRefresh(ctx context.Context, _ peer.Identity, upgrading []string) (none, error) {
	if err := s.Pools.Refresh(ctx); err != nil {
		return none{}, err
	}
	s.runUpgrades(ctx, upgrading)
	return none{}, nil
}

func (s *Service) runUpgrades(ctx context.Context, pools []string) {
	var group errgroup.Group
	group.SetLimit(upgradesAtOnce)
	for _, name := range pools {
		if p, err := s.Pools.Pool(name); err == nil {
			group.Go(func() error {
				p.Upgrade(ctx)
				return nil
			})
		}
	}
	_ = group.Wait() // none fails
}
