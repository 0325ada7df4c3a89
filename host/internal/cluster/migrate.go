package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	migrateRequest = peer.Request[migration, none]("migrate")

	// migrateTimeout covers the wait for the container's turn and the commits, beside its drain.
	migrateTimeout = time.Minute
)

type migration struct {
	Pool      string `json:"pool"`
	Container int    `json:"container"`
	To        uint64 `json:"to"`
}

// whileHeard runs ask with a context that ends if the node is found dead.
func (s *Service) whileHeard(ctx context.Context, node uint64, ask func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		for seen := s.detector.verdicts.Load(); seen.state(node) != wire.NodeDead && ctx.Err() == nil; seen = s.detector.verdicts.Load() {
			select {
			case <-seen.replaced:
			case <-ctx.Done():
			}
		}
	}()
	return ask(ctx)
}

// Migrate moves a container, and gives its address once the move is done. If the
// node lacks the container's group, that is copied there first.
func (s *Service) Migrate(ctx context.Context, name string, container int, to uint64) (wire.Placement, error) {
	m := migration{Pool: name, Container: container, To: to}
	for wished := false; ; wished = true {
		if err := s.Control.Barrier(ctx); err != nil {
			return wire.Placement{}, err
		}
		catalog := s.Control.Catalog()
		at, err := locate(catalog, m)
		if err == nil && at.Node != to && catalog.Member(to).Draining {
			err = wire.Errorf(wire.Conflict, "node %d is draining", to)
		}
		if err != nil {
			return wire.Placement{}, err
		}
		holds := catalog.Layout.Groups[at.Group].Holds(to)
		wish := control.Move{Pool: name, PoolID: catalog.Pools[name].ID, Container: container, Epoch: at.Epoch, To: to}
		switch pending := slices.Contains(catalog.Layout.Wishes, wish); {
		case holds && (!wished || !pending):
			return s.migrate(ctx, m)
		case !pending:
			err = s.Control.Edit(ctx, control.Edit{Kind: control.Wish, Wish: wish})
		}
		if err != nil {
			return wire.Placement{}, err
		}
		select {
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
	}
}

func (s *Service) migrate(ctx context.Context, m migration) (wire.Placement, error) {
	ctx, cancel := context.WithTimeout(ctx, migrateTimeout+s.DrainTimeout)
	defer cancel()
	for moved := false; ; {
		if err := s.Pools.RefreshPools(ctx); err != nil && !moved {
			return wire.Placement{}, err
		}
		at, err := locate(s.Control.Catalog(), m)
		if err != nil || moved || at.Node == m.To {
			return wire.Placement{Container: m.Container, Node: at.Node, Epoch: at.Epoch}, err
		}
		err = s.whileHeard(ctx, at.Node, func(ctx context.Context) error {
			_, err := migrateRequest.Ask(ctx, s.Mesh, at.Node, m)
			return err
		})
		// The error crosses between nodes as its text.
		if moved = err == nil; !moved && err.Error() != pool.ErrMoved.Error() {
			return wire.Placement{}, err
		}
	}
}

func locate(catalog *control.Catalog, m migration) (control.Address, error) {
	record, err := catalog.Pool(m.Pool)
	if err != nil {
		return control.Address{}, err
	}
	if m.Container < 0 || m.Container >= len(record.Containers) {
		return control.Address{}, wire.Errorf(wire.NotFound, "pool %s has no container %d; they go from 0 to %d", m.Pool, m.Container, len(record.Containers)-1)
	}
	_, err = catalog.LiveMember(m.To)
	return record.Containers[m.Container], err
}

// migrateOwn is the source's part: plug, drain, migrate, change of address, unregister.
// Only the change of address decides who owns the container, and it is one commit.
func (s *Service) migrateOwn(ctx context.Context, m migration) error {
	if err := s.Pools.RefreshPools(ctx, m.Pool); err != nil {
		return err
	}
	_, err := locate(s.Control.Catalog(), m)
	p, poolErr := s.Pools.Pool(m.Pool)
	if err := errors.Join(err, poolErr); err != nil {
		return err
	}
	// The destination has its code compiled before any call has to wait.
	if err := s.loadOn(ctx, m.To, load{Pools: []string{m.Pool}}); err != nil {
		return wire.Errorf(wire.Conflict, "node %d is dead or can't be reached, so nothing moved: %v", m.To, err)
	}
	plug, err := p.Plug(ctx, m.Container)
	if err != nil {
		return err
	}
	defer plug.Remove()
	catalog := s.Control.Catalog()
	if err := plug.Drain(ctx, s.DrainTimeout, new(pool.Describe(catalog.Member(m.To), catalog.Load()[m.To]))); err != nil {
		return err
	}
	made, err := s.Control.Move(context.WithoutCancel(ctx), []control.Move{plug.Move(m.To)})
	if s.Pools.UpdateAddresses(); err != nil {
		return err
	}
	if made == 0 { // the destination has died, or this node was taken for dead
		at, err := locate(s.Control.Catalog(), m)
		if err == nil && !s.Control.Catalog().Layout.Groups[at.Group].Holds(m.To) {
			err = wire.Errorf(wire.Conflict, "node %d no longer holds the container's group, so nothing moved", m.To)
		}
		return cmp.Or(err, pool.ErrMoved)
	}
	s.Logger.Info("migrated a container", "pool", m.Pool, "container", m.Container, "node", m.To)
	return nil
}
