package courier

import (
	"context"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/pool"
)

// storedPatience is how long a write waits to hear of its pool's bytes on another node.
const storedPatience = time.Second

// StoredElsewhere is the pool.StoredElsewhere. It asks each node through one of the containers that it owns.
func (s *Service) StoredElsewhere(ctx context.Context, p *pool.Pool) map[uint64]int64 {
	containerOn := map[uint64]int{}
	for number := range p.Containers() {
		containerOn[p.Owner(number).Node] = number
	}
	delete(containerOn, s.Router.Node)

	ctx, cancel := context.WithTimeout(ctx, storedPatience)
	defer cancel()
	stored := map[uint64]int64{}
	var mu sync.Mutex
	var asking sync.WaitGroup
	for node, number := range containerOn {
		asking.Go(func() {
			bytes := int64(-1)
			if s.Router.Mesh.Linked(node) {
				if told, err := s.sender(ctx, p, number).StoredBytes(); err == nil {
					bytes = told
				}
			}
			mu.Lock()
			defer mu.Unlock()
			stored[node] = bytes
		})
	}
	asking.Wait()
	return stored
}
