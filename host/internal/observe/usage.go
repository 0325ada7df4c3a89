package observe

import (
	"context"
	"time"

	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
)

// usageRequest names the pool whose lanes are wanted, if any.
const usageRequest = peer.Request[string, map[string]*pool.Usage]("usage")

// usagePatience is short, since every description of a pool waits for it.
const usagePatience = time.Second

func (s *Service) usageHere(_ context.Context, _ peer.Identity, lanesOf string) (map[string]*pool.Usage, error) {
	return s.pools.Usage(lanesOf), nil
}

// Usage sums each pool's over all nodes, and lists the lanes of one. With alone set, it asks no other node.
func (s *Service) Usage(ctx context.Context, lanesOf string, alone bool) map[string]*pool.Usage {
	parts := map[uint64]map[string]*pool.Usage{}
	if alone {
		parts[s.mesh.Self().Node] = s.pools.Usage(lanesOf)
	} else {
		ctx, cancel := context.WithTimeout(ctx, usagePatience)
		defer cancel()
		gather(ctx, s, usageRequest, lanesOf, func(node uint64, part map[string]*pool.Usage) { parts[node] = part })
	}
	all := map[string]*pool.Usage{}
	for name, record := range s.control.Catalog().Pools {
		sum := &pool.Usage{ID: record.ID}
		for _, part := range parts {
			if u := part[name]; u != nil && u.ID == record.ID {
				sum.Add(u)
			}
		}
		for _, at := range record.Containers {
			sum.Partial = sum.Partial || parts[at.Node] == nil
		}
		all[name] = sum
	}
	return all
}
