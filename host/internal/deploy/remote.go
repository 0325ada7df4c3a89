package deploy

import (
	"context"
	"slices"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// What needs a group's state is asked of a node that holds it.
const (
	eraseRequest    = peer.Request[erasure, struct{}]("erase")
	rehearseRequest = peer.Request[rehearsal, bool]("rehearse")
)

// heldBy shares out the data groups among live holders, with self taking all that it can. Those that have none are under 0.
func heldBy(c *control.Catalog, self uint64) map[uint64][]uint32 {
	groups := map[uint64][]uint32{}
	for group := uint32(1); int(group) < len(c.Layout.Groups); group++ {
		if c.Layout.Groups[group].Index > 0 {
			holder := c.HolderOf(group, self)
			groups[holder] = append(groups[holder], group)
		}
	}
	return groups
}

type erasure struct {
	Pool   control.PoolID
	Groups []uint32
}

func (s *Service) erase(ctx context.Context, id control.PoolID) error {
	for node, groups := range heldBy(s.Control.Catalog(), s.Node) {
		if _, err := eraseRequest.Ask(ctx, s.Mesh, node, erasure{id, groups}); err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) eraseHere(ctx context.Context, _ peer.Identity, e erasure) (_ struct{}, err error) {
	for i := 0; i < len(e.Groups) && err == nil; i++ {
		err = s.Pools.Erase(ctx, e.Pool, e.Groups[i])
	}
	return struct{}{}, err
}

type rehearsal struct {
	Pool   *control.Pool
	Code   control.Code
	Groups []uint32
}

// rehearseElsewhere tries the upgrades of containers whose groups this node lacks. The code must be stored by then.
func (s *Service) rehearseElsewhere(ctx context.Context, before, after *control.Catalog, upgrading []string) ([]string, error) {
	for name, record := range after.Pools {
		code, changes := changeOf(before, after, name)
		if !changes || before.Pools[name] == nil || before.CodeOf(before.Pools[name]).Digest == code.Digest {
			continue
		}
		for node, groups := range heldBy(after, s.Node) {
			if node == s.Node || !slices.ContainsFunc(record.Containers, func(at control.Address) bool { return slices.Contains(groups, at.Group) }) {
				continue
			}
			upgrades, err := rehearseRequest.Ask(ctx, s.Mesh, node, rehearsal{record, code, groups})
			if wire.CodeOf(err) == wire.OutcomeUnknown {
				err = wire.Errorf(wire.Unavailable, "nothing changed, since the rehearsal was cut short: %v", err)
			}
			if err != nil {
				return nil, err
			} else if upgrades && !slices.Contains(upgrading, name) {
				upgrading = append(upgrading, name)
			}
		}
	}
	return upgrading, nil
}

func (s *Service) rehearseHere(ctx context.Context, _ peer.Identity, r rehearsal) (bool, error) {
	if err := s.Control.Barrier(ctx); err != nil {
		return false, err
	}
	wasm, err := s.Control.Blob(r.Code.Digest)
	if err != nil {
		return false, err
	}
	module, err := s.Engine.Compile(ctx, wasm, sandbox.Available(r.Pool.Spec.Engine))
	if err != nil {
		return false, err
	}
	defer module.Close()
	return s.Pools.Rehearse(ctx, r.Pool, r.Code, module, r.Groups)
}
