package deploy

import (
	"cmp"
	"context"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/grant"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// PutPool makes a pool or replaces its spec. The same spec changes nothing, so
// its instances keep running.
func (s *Service) PutPool(ctx context.Context, name string, spec wire.PoolSpec) (wire.Pool, error) {
	if err := s.checkClusterHonours(ctx, spec); err != nil {
		return wire.Pool{}, err
	}
	catalog, err := s.change(ctx, func(c *control.Catalog) (edit, error) {
		spec, err := s.checkSpec(spec, c.Pools[name])
		if err != nil {
			return edit{}, err
		}
		change, err := c.PutPool(name, spec)
		if old := c.Pools[name]; err == nil && old != nil && old.Spec.Equal(change.Pools[name].Spec) {
			return edit{repeats: []string{name}}, nil
		}
		return edit{Change: change}, err
	})
	if err != nil {
		return wire.Pool{}, err
	}
	return s.placedPool(catalog, name)
}

// checkSpec checks what depends on this node, and fills in the secrets that are kept from old.
func (s *Service) checkSpec(spec wire.PoolSpec, old *control.Pool) (_ wire.PoolSpec, err error) {
	if spec.Allow, err = grant.Unmasked(spec.Allow, cmp.Or(old, &control.Pool{}).Spec.Allow); err != nil {
		return spec, err
	}
	memory := cmp.Or(spec.Limits.Memory, control.DefaultMemory)
	if scratch := spec.Allow.Scratch.Size; scratch > 0 && scratch > memory-control.MinMemory {
		return spec, wire.Errorf(wire.Invalid, "allow.scratch.size is %s, which comes out of the limits.memory of %s "+
			"and leaves none for the module; raise limits.memory", scratch, memory)
	}
	return spec, cmp.Or(sandbox.CheckEngine(cmp.Or(spec.Engine, sandbox.Wazero)), grant.Check(spec, s.FolderRoots))
}

// DeletePool removes a pool, and waits a while for Tidy to erase its state.
func (s *Service) DeletePool(ctx context.Context, name string) error {
	var id control.PoolID
	_, err := s.change(ctx, func(c *control.Catalog) (edit, error) {
		change, err := c.DeletePool(name)
		if err != nil {
			return edit{}, err
		}
		id = c.Pools[name].ID
		return edit{Change: change, frees: true}, nil
	})
	if err != nil {
		return err
	}
	s.awaitErased(ctx, id)
	return nil
}

// Pool describes one pool, with its placement.
func (s *Service) Pool(name string) (wire.Pool, error) {
	return s.placedPool(s.Control.Catalog(), name)
}

// ListPools describes all pools, by name.
func (s *Service) ListPools() wire.PoolList {
	catalog, list := s.Control.Catalog(), []wire.Pool{}
	for _, name := range catalog.UserPools() {
		list = append(list, s.describePool(catalog, catalog.Pools[name]))
	}
	return wire.PoolList{Pools: list}
}

func (s *Service) placedPool(catalog *control.Catalog, name string) (wire.Pool, error) {
	record, err := catalog.Pool(name)
	if err != nil {
		return wire.Pool{}, err
	}
	out := s.describePool(catalog, record)
	for number, address := range record.Containers {
		out.Placement = append(out.Placement, wire.Placement{Container: number, Node: address.Node, Epoch: address.Epoch})
	}
	return out, nil
}

func (s *Service) describePool(catalog *control.Catalog, record *control.Pool) wire.Pool {
	code := catalog.CodeOf(record)
	out := wire.Pool{Name: record.Name, ID: record.ID.String(), PoolSpec: record.Spec, Version: code.Version, Digest: code.Digest}
	_, out.Staged = catalog.StagedOf(record)
	out.Allow = grant.Masked(out.Allow)
	out.Retry = record.Spec.RetryPolicy()
	if running, err := s.Pools.Pool(record.Name); err == nil {
		running.Describe(&out)
	}
	return out
}
