package store

import (
	"bytes"
	"errors"
	"iter"
	"time"

	"github.com/dgraph-io/badger/v4"
)

// Get implements Reader.
func (b *Badger) Get(key string) ([]byte, bool, error) { return badgerView{store: b}.Get(key) }

// Scan implements Reader.
func (b *Badger) Scan(start, end string, visit func(Item) bool) error {
	return badgerView{store: b}.Scan(start, end, visit)
}

// View implements Store.
func (b *Badger) View() (View, error) {
	p, err := b.versions.hold()
	if err != nil {
		return nil, err
	}
	return badgerView{store: b, pin: p}, nil
}

// read runs f on p's version, or on the latest if p is nil.
func (b *Badger) read(p *pin, f func(*badger.Txn) error) (err error) {
	version, err := b.versions.beginRead(p)
	if err != nil {
		return err
	}
	defer b.versions.endRead(version)
	defer func() {
		if thrown := recover(); thrown != nil {
			err = b.explainPanic(thrown)
		}
	}()
	txn := b.db.NewTransactionAt(version, false)
	defer txn.Discard()
	return f(txn)
}

// explainPanic gives the cause of a read's panic in a store that halts, and panics again in any other. Badger's reads
// follow a nil pointer once it has failed to make a memtable, a moment before the write that needed it fails.
func (b *Badger) explainPanic(thrown any) error {
	const polls = 200
	for range polls {
		if err := b.guard.err(); err != nil {
			return err
		}
		time.Sleep(guardPoll)
	}
	panic(thrown)
}

type badgerView struct {
	store *Badger
	pin   *pin
}

func (v badgerView) Get(key string) (value []byte, found bool, err error) {
	err = v.store.read(v.pin, func(txn *badger.Txn) error {
		entry, err := lookup(txn, itemKey(key))
		if entry != nil {
			value, found, err = readValue(txn, key, entry)
		}
		return err
	})
	return value, found, err
}

func (v badgerView) Scan(start, end string, visit func(Item) bool) error {
	limit := itemPrefix + end
	if end == "" {
		limit = PrefixEnd(itemPrefix)
	}
	size := 0
	defer func() { v.store.touch(size) }()
	return v.store.read(v.pin, func(txn *badger.Txn) error {
		for entry := range newest(txn, itemPrefix+start, limit, 0) {
			if entry.IsDeletedOrExpired() {
				continue
			}
			key := string(entry.Key()[len(itemPrefix):])
			value, found, err := readValue(txn, key, entry)
			size += len(key) + len(value)
			if err != nil || found && !visit(Item{Key: key, Value: value, Expires: int64(entry.ExpiresAt())}) {
				return err
			}
		}
		return nil
	})
}

func (v badgerView) Close() { v.store.versions.release(v.pin) }

// lookup gives the live entry under k, or nil.
func lookup(txn *badger.Txn, k []byte) (*badger.Item, error) {
	entry, err := txn.Get(k)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	}
	return entry, err
}

// newest yields the newest entry, tombstones too, of each key in [start, end)
// that has one above the version since. An entry is valid until the next.
//
// Badger's own choice of versions would look ahead for a live entry, across any
// number of tombstones beyond end.
func newest(txn *badger.Txn, start, end string, since uint64) iter.Seq[*badger.Item] {
	// A seek costs about as much as stepping over this many old versions.
	const stepsPerSeek = 16
	return func(yield func(*badger.Item) bool) {
		shared := 0
		for shared < min(len(start), len(end)) && start[shared] == end[shared] {
			shared++
		}
		it := txn.NewIterator(badger.IteratorOptions{AllVersions: true, Prefix: []byte(start[:shared]), SinceTs: since})
		defer it.Close()
		var last []byte
		steps := 0
		for it.Seek([]byte(start)); it.Valid(); {
			entry := it.Item()
			if !bytes.Equal(entry.Key(), last) {
				if string(entry.Key()) >= end || !yield(entry) {
					return
				}
				last, steps = append(last[:0], entry.Key()...), 0
			}
			if steps++; steps > stepsPerSeek {
				it.Seek(append(last, 0))
			} else {
				it.Next()
			}
		}
	}
}

// readValue gives the value of the item under key, whose entry is live.
func readValue(txn *badger.Txn, key string, entry *badger.Item) (value []byte, found bool, err error) {
	if entry.UserMeta() != metaReference {
		value, err = entry.ValueCopy(nil)
		return value, err == nil, err
	}
	ref, err := readReference(entry)
	if err != nil {
		return nil, false, err
	}
	// Badger gives an empty value when it fails to read the value log. That is
	// damage, unless the collector has just moved the chunk: then it is found anew.
	const attempts = 3
	value = make([]byte, 0, ref.size)
	for index, failures := 0, 0; len(value) < ref.size; {
		chunk, err := lookup(txn, chunkKey(ref.version, index, key))
		if err != nil {
			return nil, false, err
		}
		if chunk == nil && entry.ExpiresAt() != 0 {
			return nil, false, nil // it expired and was collected before the clock was set back
		}
		before := len(value)
		if chunk != nil {
			if err := chunk.Value(func(data []byte) error { value = append(value, data...); return nil }); err != nil {
				return nil, false, err
			}
		}
		if len(value) > before {
			index, failures = index+1, 0
		} else if failures++; failures == attempts {
			return nil, false, damage("part %d of the value of %q is unreadable: a .vlog file is cut short or altered", index, key)
		}
	}
	return value, true, nil
}

func readReference(entry *badger.Item) (reference, error) {
	data, err := entry.ValueCopy(nil)
	if err != nil {
		return reference{}, err
	}
	return decodeReference(data)
}
