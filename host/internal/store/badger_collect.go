package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dgraph-io/badger/v4"
)

const (
	// restFactor is how many times longer the collector rests than it searches.
	restFactor = 20
	// deleteAtOnce bounds how long the collector keeps other writes waiting.
	deleteAtOnce = 1000
)

// collector is what one round of garbage collection leaves for the next.
type collector struct {
	sync.Mutex
	// swept is the version at the end of the last search for unused chunks, and
	// nextSweep the earliest time for another.
	swept     uint64
	nextSweep time.Time
	// expiry is the first time, in Unix seconds, when a large value expires; 0 if none does.
	expiry int64
	// live is the bytes of the chunks in use.
	live int64
	// firstDead and lastDead span the versions that deleted chunks which no
	// forced compaction has dropped yet. Both are 0 if there are none.
	firstDead, lastDead uint64
	// cursor is where the search for expired items goes on.
	cursor string
}

func (c *collector) noteDead(version uint64) {
	c.firstDead, c.lastDead = cmp.Or(c.firstDead, version), version
}

// collect runs one round of garbage collection. A large value is freed in three
// steps: its chunks are deleted, a compaction counts them as garbage, and the
// value-log file is rewritten without them.
func (b *Badger) collect(ctx context.Context) error {
	c := &b.collector
	c.Lock()
	defer c.Unlock()
	version, _, writable := b.position()
	if !writable {
		return nil
	}
	if err := b.reclaim(ctx, version); err != nil {
		return err
	}
	if err := b.compactIfLow(ctx); err != nil {
		return err
	}
	_, oldest, _ := b.position()
	if c.firstDead == 0 || oldest < c.firstDead {
		return nil
	}
	sealed, err := b.sealedLogBytes()
	if err != nil {
		return err
	}
	// A forced compaction can rewrite every table, so it waits for as much garbage.
	allowed := 2*c.live + valueLogSize + b.tableBytes()
	if b.Space() != SpaceOK {
		allowed = c.live
	}
	if sealed <= allowed {
		return nil
	}
	if err := b.forceCompaction(ctx); err != nil {
		return err
	}
	if oldest >= c.lastDead {
		c.lastDead = 0
	}
	c.firstDead = c.lastDead
	return b.rewriteValueLog(ctx)
}

// reclaim takes the steps of a round that need no compaction.
func (b *Badger) reclaim(ctx context.Context, version uint64) error {
	if err := b.markExpired(); err != nil {
		return err
	}
	c, now := &b.collector, time.Now()
	if (version != c.swept || c.expiry != 0 && c.expiry <= now.Unix()) && !now.Before(c.nextSweep) {
		if err := b.sweepChunks(ctx, version); err != nil {
			return err
		}
	}
	return b.rewriteValueLog(ctx)
}

// position gives the latest version and the oldest in use, and tells Badger of
// readers that have finished since the last write.
func (b *Badger) position() (latest, oldest uint64, writable bool) {
	b.writeMu.Lock()
	defer b.writeMu.Unlock()
	if b.failure != nil || b.guard.err() != nil {
		return 0, 0, false
	}
	oldest = b.versions.publish(b.version)
	b.db.SetDiscardTs(oldest)
	return b.version, oldest, true
}

// sweepChunks deletes the chunks that no item refers to. Such a chunk is never
// used again, so the search needs no lock.
func (b *Badger) sweepChunks(ctx context.Context, version uint64) error {
	c := &b.collector
	began := time.Now()
	var unused [][]byte
	var live, expiry int64
	err := b.read(nil, func(txn *badger.Txn) error {
		for chunk := range newest(txn, chunkPrefix, PrefixEnd(chunkPrefix), 0) {
			if err := ctx.Err(); err != nil {
				return err
			}
			if chunk.IsDeletedOrExpired() {
				continue
			}
			owner, err := findOwner(txn, chunk.Key())
			if err != nil {
				return err
			}
			if owner == nil {
				unused = append(unused, chunk.KeyCopy(nil))
				continue
			}
			live += chunk.ValueSize()
			if at := int64(owner.ExpiresAt()); at != 0 && (expiry == 0 || at < expiry) {
				expiry = at
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	c.nextSweep = time.Now().Add(restFactor * time.Since(began))
	if c.swept == 0 {
		c.noteDead(version) // the last run may have deleted chunks
	}
	for keys := range slices.Chunk(unused, deleteAtOnce) {
		err := b.update(smallWrite, func(w *writer) error {
			c.noteDead(w.base + 1)
			for _, k := range keys {
				if err := w.delete(k); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	c.swept, c.live, c.expiry = version, live, expiry
	return nil
}

// findOwner gives the item that refers to the chunk under k, or nil.
func findOwner(txn *badger.Txn, k []byte) (*badger.Item, error) {
	version, key := chunkOwner(k)
	entry, err := lookup(txn, itemKey(key))
	if entry == nil || entry.UserMeta() != metaReference {
		return nil, err
	}
	if ref, err := readReference(entry); err != nil || ref.version != version {
		return nil, err
	}
	return entry, nil
}

// rewriteValueLog replaces the value-log files that are known to be half garbage.
func (b *Badger) rewriteValueLog(ctx context.Context) error {
	for ctx.Err() == nil {
		if err := b.disk.require(writeReserve); err != nil {
			return err
		}
		err := b.db.RunValueLogGC(0.5)
		// A file that was rewritten stays until no scan is open, and is offered again meanwhile.
		if errors.Is(err, badger.ErrNoRewrite) || err != nil && strings.Contains(err.Error(), "already marked for deletion") {
			return nil
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// sealedLogBytes is the size of the value log without its last file, which is
// still being written and can't be collected.
func (b *Badger) sealedLogBytes() (int64, error) {
	files, err := listFiles(b.dir, ".vlog")
	var total, last int64
	lastName := ""
	for _, file := range files {
		total += file.Size()
		if name := file.Name(); len(name) >= len(lastName) {
			lastName, last = name, file.Size()
		}
	}
	return total - last, err
}

// forceCompaction merges all that was written so far into one level. Chunks
// take so little room in a memtable that this might never happen by itself.
// Badger has no call that flushes a memtable without stopping readers, so the
// memtable is filled up instead.
func (b *Badger) forceCompaction(ctx context.Context) error {
	if err := b.fitCompaction(ctx); err != nil {
		return err
	}
	filler := make([]byte, largeValue-1)
	var first uint64
	// A full memtable is flushed by the write after the one that filled it.
	for range memtableSize/len(filler) + 2 {
		err := b.update(int64(len(filler)), func(w *writer) error {
			if first == 0 {
				first = w.base + 1
			}
			// These two keys enclose all chunks. So the chunks' tables are rewritten even
			// in the last level, where a reader may have had garbage kept.
			return errors.Join(w.delete([]byte(chunkPrefix)), w.set(badger.NewEntry([]byte(fillerKey), filler)))
		})
		if err != nil {
			return err
		}
	}
	for !slices.ContainsFunc(b.db.Tables(), func(t badger.TableInfo) bool { return t.MaxVersion >= first }) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(10 * time.Millisecond):
		}
		if err := b.guard.err(); err != nil {
			return err
		}
	}
	return b.flatten(ctx)
}

// flatten merges all tables into one level. Badger can't be interrupted in that, and
// goes on for as long as writes refill the others, so the rest of the upkeep goes on too.
func (b *Badger) flatten(ctx context.Context) error {
	done := make(chan error, 1)
	go func() { done <- b.db.Flatten(1) }()
	var failure error
	for {
		select {
		case err := <-done:
			return cmp.Or(err, failure)
		case <-time.After(roundEvery):
		}
		if err := b.guard.err(); err != nil {
			return err // the compaction is held for good
		}
		if version, _, writable := b.position(); writable && ctx.Err() == nil {
			// The merge holds the room that this may lack only until it ends, and a later round catches up.
			if err := b.reclaim(ctx, version); !errors.Is(err, ErrDiskFull) {
				failure = cmp.Or(failure, err)
			}
		}
		b.release(mappedAllowance)
		b.syncMark()
	}
}
