package store

import (
	"context"
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidwall/btree"
)

type itemTree = btree.Map[string, Item]

// Memory is a Store that keeps no files. Tests can make it fail, fill up and crash.
type Memory struct {
	// published is a copy of items that nobody changes, or nil once closed.
	published atomic.Pointer[itemTree]
	space     atomic.Int32

	mu       sync.Mutex
	items    *itemTree
	expiring *btree.Map[string, string] // expiryKey to key
	writes   int
	failure  error
}

// NewMemory makes an empty store.
func NewMemory() *Memory { return newMemory(new(itemTree), new(btree.Map[string, string])) }

func newMemory(items *itemTree, expiring *btree.Map[string, string]) *Memory {
	m := &Memory{items: items, expiring: expiring}
	m.published.Store(items.Copy())
	return m
}

// Get implements Reader.
func (m *Memory) Get(key string) ([]byte, bool, error) { return m.view().Get(key) }

// Scan implements Reader.
func (m *Memory) Scan(start, end string, visit func(Item) bool) error {
	return m.view().Scan(start, end, visit)
}

// View implements Store.
func (m *Memory) View() (View, error) {
	if m.closed() {
		return nil, ErrClosed
	}
	return m.view(), nil
}

// Write implements Store. It also frees the items that have expired.
func (m *Memory) Write(batch *Batch) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.closed():
		return ErrClosed
	case m.failure != nil:
		return m.failure
	case m.Space() == SpaceNone:
		return ErrDiskFull
	}
	if err := checkKeys(batch); err != nil {
		return err
	}
	for c := range batch.All() {
		m.apply(c)
	}
	m.freeExpired()
	m.published.Store(m.items.Copy())
	m.writes++
	return nil
}

func (m *Memory) apply(c Change) {
	var old Item
	gone := c.gone()
	if gone {
		old, _ = m.items.Delete(c.Key)
	} else {
		old, _ = m.items.Set(c.Key, c.Item)
	}
	if old.Expires != 0 {
		m.expiring.Delete(expiryKey(old.Expires, old.Key))
	}
	if !gone && c.Expires != 0 {
		m.expiring.Set(expiryKey(c.Expires, c.Key), c.Key)
	}
}

func (m *Memory) freeExpired() {
	limit := expiryKey(time.Now().Unix()+1, "")
	for {
		first, key, ok := m.expiring.Min()
		if !ok || first >= limit {
			return
		}
		m.expiring.Delete(first)
		m.items.Delete(key)
	}
}

// expiryKey orders keys by when they expire.
func expiryKey(expires int64, key string) string {
	return string(binary.BigEndian.AppendUint64(nil, uint64(expires))) + key
}

// Compact implements Store. Memory keeps no garbage.
func (m *Memory) Compact(context.Context) error { return nil }

// Space implements Store.
func (m *Memory) Space() Space { return Space(m.space.Load()) }

// Close implements Store.
func (m *Memory) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.published.Store(nil)
	return nil
}

// SetSpace sets what Space reports. At SpaceNone, Write fails with ErrDiskFull.
func (m *Memory) SetSpace(space Space) { m.space.Store(int32(space)) }

// Writes counts the calls of Write that succeeded.
func (m *Memory) Writes() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.writes
}

// FailWrites makes each Write store nothing and return err, until it is called with nil.
func (m *Memory) FailWrites(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failure = err
}

// Copy gives a new, healthy store with all that m has written.
func (m *Memory) Copy() *Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	return newMemory(m.items.Copy(), m.expiring.Copy())
}

// Crash closes m and gives a Copy.
func (m *Memory) Crash() *Memory {
	_ = m.Close() // it can't fail
	return m.Copy()
}

func (m *Memory) closed() bool { return m.published.Load() == nil }

func (m *Memory) view() *memoryView {
	v := &memoryView{store: m}
	v.items.Store(m.published.Load())
	return v
}

type memoryView struct {
	store *Memory
	items atomic.Pointer[itemTree] // nil once closed
}

func (v *memoryView) Get(key string) ([]byte, bool, error) {
	items := v.items.Load()
	if items == nil || v.store.closed() {
		return nil, false, ErrClosed
	}
	item, found := items.Get(key)
	if !found || (Change{Item: item}).gone() {
		return nil, false, nil
	}
	return item.Value, true, nil
}

func (v *memoryView) Scan(start, end string, visit func(Item) bool) error {
	items := v.items.Load()
	if items == nil || v.store.closed() {
		return ErrClosed
	}
	items.Ascend(start, func(key string, item Item) bool {
		if end != "" && key >= end {
			return false
		}
		return Change{Item: item}.gone() || visit(item)
	})
	return nil
}

func (v *memoryView) Close() { v.items.Store(nil) }
