package store

import (
	"iter"
	"time"

	"github.com/tidwall/btree"
)

// Change is the put of an Item or the deletion of its key.
type Change struct {
	Item
	Deleted bool
}

// gone reports whether a reader should find nothing under the key.
func (c Change) gone() bool {
	return c.Deleted || c.Expires != 0 && c.Expires <= time.Now().Unix()
}

func (c Change) size() int { return len(c.Key) + len(c.Value) }

// Batch is an ordered set of changes, the last one per key. The zero value is
// empty. Many may read a batch at once while nobody changes it.
type Batch struct {
	changes btree.Map[string, Change]
	size    int
}

// Add records a change.
func (b *Batch) Add(c Change) {
	if old, replaced := b.changes.Set(c.Key, c); replaced {
		b.size -= old.size()
	}
	b.size += c.size()
}

// AddAll records the changes of another batch.
func (b *Batch) AddAll(other *Batch) {
	for c := range other.All() {
		b.Add(c)
	}
}

// Put records a value that does not expire.
func (b *Batch) Put(key string, value []byte) { b.Add(Change{Item: Item{Key: key, Value: value}}) }

// Delete records a deletion.
func (b *Batch) Delete(key string) { b.Add(Change{Item: Item{Key: key}, Deleted: true}) }

// Len counts the changed keys.
func (b *Batch) Len() int { return b.changes.Len() }

// Size is the bytes of all keys and values.
func (b *Batch) Size() int { return b.size }

// All yields the changes in key order.
func (b *Batch) All() iter.Seq[Change] {
	return func(yield func(Change) bool) {
		b.changes.Scan(func(_ string, c Change) bool { return yield(c) })
	}
}

// Clone makes an independent copy in constant time. It counts as a change to b.
func (b *Batch) Clone() *Batch { return &Batch{changes: *b.changes.Copy(), size: b.size} }

// Lookup gives the value that the batch leaves under key. If changed is false
// the batch says nothing about the key.
func (b *Batch) Lookup(key string) (value []byte, found, changed bool) {
	c, changed := b.changes.Get(key)
	if !changed || c.gone() {
		return nil, false, changed
	}
	return c.Value, true, true
}

// Overlay reads Base as it would be once Changes were written to it.
type Overlay struct {
	Changes *Batch
	Base    Reader
}

// Get implements Reader.
func (o Overlay) Get(key string) ([]byte, bool, error) {
	if value, found, changed := o.Changes.Lookup(key); changed {
		return value, found, nil
	}
	return o.Base.Get(key)
}

// Scan implements Reader.
func (o Overlay) Scan(start, end string, visit func(Item) bool) error {
	cursor := o.Changes.changes.Iter()
	ahead, wanted := cursor.Seek(start), true
	// visitChanges passes on the changes whose keys are below limit.
	visitChanges := func(limit string) {
		for ; wanted && ahead && (limit == "" || cursor.Key() < limit); ahead = cursor.Next() {
			if c := cursor.Value(); !c.gone() {
				wanted = visit(c.Item)
			}
		}
	}
	err := o.Base.Scan(start, end, func(item Item) bool {
		if item.Key != "" {
			visitChanges(item.Key)
		}
		if wanted && (!ahead || cursor.Key() != item.Key) {
			wanted = visit(item)
		}
		return wanted
	})
	if err == nil {
		visitChanges(end)
	}
	return err
}

// Prefixed reads the keys of Base that start with Prefix, with Prefix cut off.
type Prefixed struct {
	Prefix string
	Base   Reader
}

// Get implements Reader.
func (p Prefixed) Get(key string) ([]byte, bool, error) { return p.Base.Get(p.Prefix + key) }

// Scan implements Reader.
func (p Prefixed) Scan(start, end string, visit func(Item) bool) error {
	limit := p.Prefix + end
	if end == "" {
		limit = PrefixEnd(p.Prefix)
	}
	return p.Base.Scan(p.Prefix+start, limit, func(item Item) bool {
		item.Key = item.Key[len(p.Prefix):]
		return visit(item)
	})
}
