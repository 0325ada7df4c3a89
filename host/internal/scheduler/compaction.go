package scheduler

import (
	"context"
	"errors"
	"fmt"

	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/system"
)

const compactRequest peer.Request[system.None, system.None] = "compact"

// AddCompaction adds the built-in job that compacts each live node's store. It takes
// them one at a time, so that a quorum keeps its full speed.
func (s *Service) AddCompaction(db store.Store) {
	router := s.container.Router
	compactRequest.Handle(router.Mesh, func(ctx context.Context, _ peer.Identity, none system.None) (system.None, error) {
		return none, db.Compact(ctx)
	})
	s.Builtin("compaction", "30 3 * * *", func(ctx context.Context, _ Run) (failures error) {
		for _, member := range s.container.Control.Catalog().Live() {
			var err error
			if member.ID == router.Node {
				err = db.Compact(ctx)
			} else {
				_, err = compactRequest.Ask(ctx, router.Mesh, member.ID, system.None{})
			}
			if err != nil {
				failures = errors.Join(failures, fmt.Errorf("compacting on node %d: %w", member.ID, err))
			}
		}
		return failures
	})
}
