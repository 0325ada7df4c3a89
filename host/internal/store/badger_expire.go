package store

import "github.com/dgraph-io/badger/v4"

const (
	// searchPerExpiring is how many keys are searched for each expiring item
	// written, so that the search keeps ahead of the writes and rests when they do.
	searchPerExpiring = 4
	maxSearch         = 1 << 18
	// markSpacing is the bytes of expired items for each tombstone: a small part of a table.
	markSpacing = 64 << 10
)

// markExpired searches the next stretch of keys for expired items, and deletes
// a sample of them. Badger drops such items whenever it rewrites their table,
// but rewrites one only if a newer key falls within it. Under rising keys none
// would, so the sample's tombstones do.
func (b *Badger) markExpired() error {
	budget := min(b.expiring.Swap(0)*searchPerExpiring, maxSearch)
	if budget == 0 {
		return nil
	}
	c := &b.collector
	var sample [][]byte
	err := b.read(nil, func(txn *badger.Txn) error {
		start := max(c.cursor, itemPrefix)
		c.cursor = ""
		var unmarked int64
		for entry := range newest(txn, start, PrefixEnd(itemPrefix), 0) {
			if budget--; budget < 0 || len(sample) == deleteAtOnce {
				c.cursor = string(entry.Key())
				break
			}
			if !entry.IsDeletedOrExpired() {
				continue
			}
			if entry.ExpiresAt() == 0 {
				unmarked = 0 // this tombstone serves as well as a new one
			} else if unmarked += entry.EstimatedSize(); unmarked >= markSpacing {
				sample, unmarked = append(sample, entry.KeyCopy(nil)), 0
			}
		}
		return nil
	})
	if err != nil || len(sample) == 0 {
		return err
	}
	return b.update(smallWrite, func(w *writer) error {
		now := b.db.NewTransactionAt(w.base, false)
		defer now.Discard()
		for _, k := range sample {
			// The key may have been written again since the search.
			entry, err := lookup(now, k)
			if entry == nil && err == nil {
				err = w.delete(k)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}
