package control

import (
	"context"
	"slices"

	"github.com/meshhost/meshhost/host/internal/store"
)

// Move gives a container another owner. It holds only if the container is still
// at Epoch and To is live and holds its group, and for a recovery only if the owner is still dead. So
// any node may plan one on any catalog, however stale, and do no harm.
type Move struct {
	Pool      string `json:"pool"`
	PoolID    PoolID `json:"pool_id"`
	Container int    `json:"container"`
	Epoch     uint64 `json:"epoch"`
	To        uint64 `json:"to"`
	Recovery  bool   `json:"recovery,omitempty"`
}

// Move commits the moves that hold, and counts them.
func (g Group) Move(ctx context.Context, moves []Move) (int, error) {
	result, err := g.proposeJSON(ctx, commandMove, moves)
	made, _ := result.(int)
	return made, err
}

func (m *Machine) applyMoves(batch *store.Batch, moves []Move) (any, error) {
	next, changed, made := *m.Catalog(), map[string]*Pool{}, 0
	for _, move := range moves {
		p, copied := changed[move.Pool]
		if !copied {
			p = next.Pools[move.Pool]
		}
		if !next.allows(p, move) {
			continue
		}
		if !copied {
			p = new(*p)
			p.Containers = slices.Clone(p.Containers)
			changed[move.Pool] = p
		}
		address := &p.Containers[move.Container]
		address.Node, address.Epoch = move.To, move.Epoch+1
		if made++; move.Recovery {
			address.Recovered = address.Epoch
		}
	}
	if made > 0 {
		next.Pools = patched(next.Pools, changed)
		m.publish(&next)
	}
	return made, storeRecords(batch, poolPrefix, changed)
}

func (c *Catalog) allows(p *Pool, move Move) bool {
	if _, err := c.LiveMember(move.To); err != nil || p == nil || p.ID != move.PoolID || move.Container < 0 || move.Container >= len(p.Containers) {
		return false
	}
	at := p.Containers[move.Container]
	return at.Epoch == move.Epoch && c.Layout.Groups[at.Group].Holds(move.To) && (!move.Recovery || c.Member(at.Node).Dead)
}

func (m Move) sameContainer(other Move) bool {
	return m.PoolID == other.PoolID && m.Container == other.Container
}
