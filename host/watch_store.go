package host

import (
	"context"
	"time"

	"github.com/meshhost/meshhost/host/internal/store"
)

// watchStore stops the node once its store has stopped for good, as when the data folder is deleted or turns
// read-only. A write would find that out too, but a node that takes none would go on looking healthy.
func (n *Node) watchStore(db store.Store) {
	onDisk, ok := db.(*store.Badger)
	if !ok {
		return
	}
	n.background("watching the store", func(ctx context.Context) {
		ticker := time.NewTicker(time.Second)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			}
			if err := onDisk.Check(); err != nil {
				n.config.Logger.Error("storage failed; the node stops", "error", err)
				n.fail(err)
				return
			}
		}
	})
}
