package store

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/dgraph-io/badger/v4"
)

const (
	// entryOverhead is a generous count of what Badger adds to a key and value on disk.
	entryOverhead = 64
	// maxPieceBytes keeps a commit inside the room that a value-log file has
	// beyond its nominal size. Past that, Badger remaps it under its readers.
	maxPieceBytes = valueLogSize * 3 / 4
)

// Write implements Store. After any error but ErrDiskFull or a bad key, it is
// unknown whether the batch was stored, and writes fail until the store is
// opened again.
func (b *Badger) Write(batch *Batch) error {
	if err := checkKeys(batch); err != nil {
		return err
	}
	// Data is on disk twice for a while: in a log and in a table.
	need := 2 * int64(batch.Size()+batch.Len()*entryOverhead)
	defer b.touch(batch.Size())
	low := b.Space() != SpaceOK
	return b.update(need, func(w *writer) error {
		before := b.db.NewTransactionAt(w.base, false)
		defer before.Discard()
		for c := range batch.All() {
			if low {
				if err := w.countGarbage(before, c.Key); err != nil {
					return err
				}
			}
			if err := w.change(c); err != nil {
				return err
			}
		}
		return nil
	})
}

// update stores all that fill writes, or none of it, if the disk has room for
// need bytes.
func (b *Badger) update(need int64, fill func(*writer) error) error {
	b.writeMu.Lock()
	defer b.writeMu.Unlock()
	if b.failure != nil {
		return b.failure
	}
	if err := b.checkBeforeWrite(need); err != nil {
		return err
	}
	w := b.newWriter(b.version)
	err := fill(w)
	if err == nil {
		err = w.finish()
	}
	if lost := b.checkAfterWrite(w.large); lost != nil {
		err = lost
	}
	if err != nil {
		b.failure = fmt.Errorf("the store takes no writes until it is opened again: %w", err)
		return b.failure
	}
	b.publish()
	return nil
}

// checkBeforeWrite fails if the store has halted, can't be written, or has no room for need bytes.
func (b *Badger) checkBeforeWrite(need int64) error {
	if err := b.files.checkWritable(); err != nil {
		b.guard.halt(err)
	}
	if err := b.guard.err(); err != nil {
		return err
	}
	err := b.disk.claim(need)
	if err != nil && !errors.Is(err, ErrDiskFull) {
		// A folder that is gone can't be measured, and Check says so more clearly.
		if halted := b.Check(); halted != nil {
			return halted
		}
	}
	return err
}

// checkAfterWrite keeps a write from being acknowledged if it went to a file that the next start would not find.
func (b *Badger) checkAfterWrite(large bool) error {
	err := b.files.checkPresent(large)
	if err != nil {
		b.guard.halt(err)
	}
	return err
}

// publish shows readers all that is committed, and lets compactions drop the
// versions that no reader can see.
func (b *Badger) publish() { b.db.SetDiscardTs(b.versions.publish(b.version)) }

// writer stores one batch. One that is too large for a transaction goes in
// pieces, with pendingKey set from before the first until the last. Until then
// readers stay at base, which also keeps the old values for undoPending.
type writer struct {
	store   *Badger
	base    uint64
	pending bool

	txn            *badger.Txn
	entries, bytes int
	// large is whether the batch has written to the value log.
	large bool
}

func (b *Badger) newWriter(base uint64) *writer {
	return &writer{store: b, base: base, txn: b.newTransaction(base)}
}

func (b *Badger) newTransaction(base uint64) *badger.Txn {
	txn := b.db.NewTransactionAt(base, true)
	_ = txn.Set([]byte(versionKey), nil) // an empty transaction has room
	return txn
}

func (w *writer) change(c Change) error {
	if c.gone() {
		return w.delete(itemKey(c.Key))
	}
	if c.Expires != 0 {
		w.store.expiring.Add(1)
	}
	entry := &badger.Entry{Key: itemKey(c.Key), Value: c.Value, ExpiresAt: uint64(c.Expires)}
	if len(c.Value) >= largeValue {
		w.large = true
		ref := reference{version: w.base + 1, size: len(c.Value)}
		for start := 0; start < ref.size; start += chunkSize {
			chunk := c.Value[start:min(start+chunkSize, ref.size)]
			if err := w.set(badger.NewEntry(chunkKey(ref.version, start/chunkSize, c.Key), chunk)); err != nil {
				return err
			}
		}
		entry.Value, entry.UserMeta = ref.encode(), metaReference
	}
	return w.set(entry)
}

func (w *writer) set(entry *badger.Entry) error {
	return w.add(len(entry.Key)+len(entry.Value), func() error { return w.txn.SetEntry(entry) })
}

func (w *writer) delete(k []byte) error {
	return w.add(len(k), func() error { return w.txn.Delete(k) })
}

// add runs put on the open transaction or, if that is full, on the next.
func (w *writer) add(size int, put func() error) error {
	err := badger.ErrTxnTooBig
	if w.bytes+size <= maxPieceBytes {
		err = put()
	}
	if errors.Is(err, badger.ErrTxnTooBig) {
		if err = w.nextPiece(); err == nil {
			err = put()
		}
	}
	w.entries++
	w.bytes += size
	return err
}

func (w *writer) nextPiece() error {
	b := w.store
	if !w.pending {
		w.pending = true
		mark := b.newTransaction(w.base)
		if err := mark.Set([]byte(pendingKey), binary.BigEndian.AppendUint64(nil, w.base)); err != nil {
			return err
		}
		if err := b.commit(mark, false); err != nil {
			return err
		}
	}
	// The batch was given its room, but another program may have taken it since.
	// That is no ErrDiskFull, as a part is already written.
	if err := b.disk.require(closeReserve + int64(w.bytes)); err != nil {
		return errors.New("a batch was cut short: " + err.Error())
	}
	if err := w.commit(); err != nil {
		return err
	}
	w.txn, w.entries, w.bytes = b.newTransaction(w.base), 0, 0
	if b.afterPiece != nil {
		return b.afterPiece()
	}
	return nil
}

func (w *writer) finish() error {
	if w.pending {
		if err := w.delete([]byte(pendingKey)); err != nil {
			return err
		}
	}
	if w.entries == 0 {
		return nil
	}
	return w.commit()
}

func (w *writer) commit() error {
	w.store.written.Add(int64(w.bytes + w.entries*entryOverhead))
	return w.store.commit(w.txn, w.large)
}

// commit syncs txn under the next version. Badger replays a transaction after
// a crash only if its end mark is in the log.
func (b *Badger) commit(txn *badger.Txn, large bool) error {
	b.version++
	synced := make(chan error, 1)
	err := txn.CommitAt(b.version, func(err error) { synced <- err })
	if err == nil {
		err = b.await(synced)
	}
	if err != nil {
		b.guard.halt(err) // Badger may be left without a memtable
		return err
	}
	// Badger syncs a new log file, but not the folder that names it.
	if b.log.newMemtable.Swap(false) || large {
		if err := syncDir(b.dir); err != nil {
			return err
		}
	}
	if b.mark.committed = b.version; b.log.fault() == nil {
		b.mark.write()
	}
	return b.log.fault()
}

// undoPending puts back the old entries of the items that a partly written
// batch changed. If it is cut short too, the next start does it again. The
// batch's chunks are left to the collector.
func (b *Badger) undoPending() error {
	now := b.db.NewTransactionAt(b.version, false)
	defer now.Discard()
	mark, err := lookup(now, []byte(pendingKey))
	if mark == nil {
		return err
	}
	data, err := mark.ValueCopy(nil)
	if err != nil {
		return err
	}
	if len(data) != 8 {
		return damage("the mark of an unfinished batch has %d bytes", len(data))
	}
	b.log.Info("undoing a write that was cut short")
	w := b.newWriter(binary.BigEndian.Uint64(data))
	w.pending = true
	before := b.db.NewTransactionAt(w.base, false)
	defer before.Discard()
	for changed := range newest(now, itemPrefix, PrefixEnd(itemPrefix), w.base) {
		if err := w.restore(before, changed.KeyCopy(nil)); err != nil {
			return err
		}
	}
	return w.finish()
}

func (w *writer) restore(from *badger.Txn, k []byte) error {
	old, err := lookup(from, k)
	if err != nil {
		return err
	}
	if old == nil {
		return w.delete(k)
	}
	value, err := old.ValueCopy(nil)
	if err != nil {
		return err
	}
	return w.set(&badger.Entry{Key: k, Value: value, UserMeta: old.UserMeta(), ExpiresAt: old.ExpiresAt()})
}
