package store

import (
	"context"
	"encoding/binary"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/y"
)

const (
	// minGarbage is the least that a low disk is compacted for, and garbageFraction the part of the tables that is
	// worth a compaction at once, without a rest since the last.
	minGarbage      = 1 << 20
	garbageFraction = 8

	// Badger ends a table that it is writing if it overlaps overlapTables of the next level's. It looks at that once
	// in keysPerCut keys.
	overlapTables = 10
	keysPerCut    = 5000
	// cutSize is a generous count of the bytes that so many tombstones take in a table, with keys of up to maxCutKey
	// bytes. With keys of a few KiB each would take a block of its own.
	cutSize   = keysPerCut * 32
	maxCutKey = 512
)

// lowDisk decides when a store under its floor compacts its tables. Badger does that only as later writes push it to,
// and on a low disk there are none.
type lowDisk struct {
	// garbage is the bytes that writes have deleted or replaced while the disk was low, since the last compaction.
	garbage atomic.Int64

	// These belong to the collector.
	// compacted is whether the tables were compacted since the disk became low. Until then their garbage is unknown.
	compacted bool
	restUntil time.Time
	// due is the garbage that the next compaction is for, and dueAt the version that all readers must reach before
	// it can be dropped. dueAt is 0 if no compaction is due.
	due    int64
	dueAt  uint64
	warned time.Time
}

// countGarbage notes the size of the item that a write is about to delete or replace.
func (w *writer) countGarbage(before *badger.Txn, key string) error {
	old, err := lookup(before, itemKey(key))
	if old != nil {
		w.store.low.garbage.Add(old.EstimatedSize())
	}
	return err
}

// compactIfLow gives back the room of deleted items while the disk is low.
func (b *Badger) compactIfLow(ctx context.Context) error {
	low := &b.low
	if b.Space() == SpaceOK {
		low.compacted, low.dueAt = false, 0
		return nil
	}
	garbage := low.garbage.Load()
	latest, oldest, _ := b.position()
	rested := time.Now().After(low.restUntil)
	plenty := garbage >= max(minGarbage, b.tableBytes()/garbageFraction)
	due := plenty || rested && (garbage >= minGarbage || !low.compacted)
	if due && (low.dueAt == 0 || oldest == latest) {
		low.due, low.dueAt = garbage, latest
	}
	if low.dueAt == 0 || oldest < low.dueAt {
		return nil
	}
	began := time.Now()
	if err := b.forceCompaction(ctx); err != nil {
		if time.Since(low.warned) > time.Minute && ctx.Err() == nil {
			low.warned = time.Now()
			b.log.Warn("the disk is low, and the store can't compact its tables", "error", err)
		}
		return err
	}
	low.garbage.Add(-low.due)
	low.compacted, low.dueAt = true, 0
	low.restUntil = time.Now().Add(restFactor * time.Since(began))
	return nil
}

func (b *Badger) tableBytes() (total int64) {
	for _, level := range b.db.Levels() {
		total += level.Size
	}
	return total
}

// fitCompaction prepares a forced compaction to run within the free space, or fails with ErrDiskFull.
//
// Each step of a compaction merges one table with all that it overlaps in the next level, and deletes the old tables
// only when it has written the new ones. A table with few keys far apart can overlap the whole store. So where the
// free space could not hold a copy of the store, runs of tombstones for keys that don't exist are written at
// intervals. Each is long enough that Badger ends a table within it, which keeps every step to about one interval.
// They vanish as they reach the last level.
func (b *Badger) fitCompaction(ctx context.Context) error {
	tableSize := b.db.Opts().BaseTableSize
	// Besides the steps there is the table that is being written.
	reserve := forcedReserve + tableSize
	free, err := b.disk.measure()
	if err != nil {
		return err
	}
	total := b.tableBytes()
	if free-reserve >= total {
		return nil
	}
	// A step takes an interval, the overlap that Badger allows, and a table at either end.
	overhead := (overlapTables + 2) * tableSize
	// Half of the spare room is the interval, and the other half must hold the cuts, of which a shorter interval has more.
	minInterval := max(tableSize, int64(math.Sqrt(cutSize*float64(total))))
	if err := b.disk.require(reserve + min(total, overhead+2*minInterval)); err != nil {
		return err
	}
	interval := max(minInterval, (free-reserve-overhead)/2)
	keys, widest := cutKeys(b.db.Tables(), interval)
	if err := b.disk.require(reserve + min(total, overhead+widest)); err != nil {
		return err
	}
	for _, key := range keys {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := b.writeCut(key); err != nil {
			return err
		}
	}
	return nil
}

// cutKeys gives the keys that divide each level below level 0 into ranges of about interval bytes, and the size of
// the widest range. That is much wider only where many tables in a row have no key that is short enough.
func cutKeys(tables []badger.TableInfo, interval int64) (keys [][]byte, widest int64) {
	// Badger lists a level's tables by id, and the parts of a compaction take their ids in turns.
	byKey := func(a, b badger.TableInfo) int { return y.CompareKeys(a.Left, b.Left) }
	sinceCut := map[int]int64{} // by level
	for _, table := range slices.SortedFunc(slices.Values(tables), byKey) {
		if table.Level == 0 {
			continue
		}
		sinceCut[table.Level] += int64(table.OnDiskSize)
		widest = max(widest, sinceCut[table.Level])
		key := shortestKeyWithin(y.ParseKey(table.Left), y.ParseKey(table.Right))
		if sinceCut[table.Level] >= interval && len(key) <= maxCutKey {
			sinceCut[table.Level] = 0
			keys = append(keys, key)
		}
	}
	return keys, widest
}

// shortestKeyWithin gives the shortest start of last that sorts after first, or all of last if they are equal.
func shortestKeyWithin(first, last []byte) []byte {
	for i := range last {
		if i == len(first) || first[i] != last[i] {
			return last[:i+1]
		}
	}
	return last
}

// writeCut writes a run of tombstones just after a key.
func (b *Badger) writeCut(after []byte) error {
	prefix := string(after) + "\x00cut"
	need := 2 * int64(keysPerCut*(len(prefix)+entryOverhead))
	return b.update(need, func(w *writer) error {
		now := b.db.NewTransactionAt(w.base, false)
		defer now.Discard()
		for i := range uint16(keysPerCut) {
			k := binary.BigEndian.AppendUint16([]byte(prefix), i)
			// An item may have any key, and must stay.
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
