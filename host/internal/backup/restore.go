package backup

import (
	"io"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
)

// Restore puts a backup into a new store, as the state that node 1 will found its groups
// with. After an error the store must be thrown away.
func Restore(from io.Reader, db store.Store) (Manifest, error) {
	put := func(group uint32, items *store.Batch, adapt func(store.Item) (store.Item, bool, error)) error {
		var batch store.Batch
		for change := range items.All() {
			item, keep, err := adapt(change.Item)
			if err != nil {
				return damaged("the record %.80q of group %d: %v", change.Key, group, err)
			} else if item.Key = replica.StatePrefix(group) + item.Key; keep {
				batch.Add(store.Change{Item: item})
			}
		}
		return db.Write(&batch)
	}
	return read(from, func(group uint32, items *store.Batch) error {
		if group == 0 {
			return put(group, items, control.Restored)
		}
		return put(group, items, pool.Restored)
	})
}
