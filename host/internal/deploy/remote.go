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

func (s *Service) answerErase(ctx context.Context, _ peer.Identity, e erasure) (_ struct{}, err error) {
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

// askToRehearse has other nodes try a pool's containers in the groups that this node lacks.
func (s *Service) askToRehearse(ctx context.Context, c *control.Catalog, record *control.Pool, code control.Code) (upgrades bool, err error) {
	for node, groups := range heldBy(c, s.Node) {
		inGroups := func(at control.Address) bool { return slices.Contains(groups, at.Group) }
		if node == s.Node || !slices.ContainsFunc(record.Containers, inGroups) {
			continue
		}
		there, err := rehearseRequest.Ask(ctx, s.Mesh, node, rehearsal{record, code, groups})
		switch {
		case wire.CodeOf(err) == wire.OutcomeUnknown:
			return false, wire.Errorf(wire.Unavailable, "nothing changed, since the rehearsal was cut short: %v", err)
		case wire.CodeOf(err) == wire.NotFound: // a sweep has taken the module's bytes, and the next try stores them again
			return false, control.ErrOvertaken
		case err != nil:
			return false, err
		}
		upgrades = upgrades || there
	}
	return upgrades, nil
}

func (s *Service) answerRehearse(ctx context.Context, _ peer.Identity, r rehearsal) (bool, error) {
	if err := s.Control.Barrier(ctx); err != nil {
		return false, err
	}
	wasm, err := s.Control.Blob(r.Code.Digest)
	if err != nil {
		return false, err
	}
	module, err := s.Engine.Compile(sandbox.ForModule(ctx, r.Code.Module), wasm, sandbox.Available(r.Pool.Spec.Engine))
	if err != nil {
		return false, err
	}
	defer module.Close()
	return s.Pools.Rehearse(ctx, r.Pool, r.Code, module, r.Groups)
}
