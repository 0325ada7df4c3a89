// Package store is the ordered key-value seam under a node, with one
// implementation on Badger and one in memory.
package store

import (
	"context"
	"errors"
)

var (
	// ErrDiskFull is a write that was refused whole for want of space.
	ErrDiskFull = errors.New("the disk is full")
	// ErrDamaged is a store that does not hold all that it was given.
	ErrDamaged = errors.New("the store is damaged")
	// ErrClosed is any use of a store after Close.
	ErrClosed = errors.New("the store is closed")
)

// Item is a key with its value. Values are shared and never changed in place:
// neither the one who passes a value nor the one who gets it may modify it,
// and both may keep it.
type Item struct {
	Key   string
	Value []byte
	// Expires is when the item vanishes, in Unix seconds; 0 means never.
	Expires int64
}

// Reader reads ordered keys.
type Reader interface {
	// Get gives a key's value, and whether the key exists.
	Get(key string) (value []byte, found bool, err error)
	// Scan passes visit the items with start <= key < end in order, until it
	// returns false. An empty end means no bound. visit may use the store.
	Scan(start, end string, visit func(Item) bool) error
}

// View is a Reader of one moment. It holds back garbage collection until closed.
type View interface {
	Reader
	Close()
}

// Space says how much room a store has left.
type Space int

// The levels of Space.
const (
	// SpaceOK means that free space is above the floor.
	SpaceOK Space = iota
	// SpaceLow means that it is below the floor: users' writes should be refused,
	// which leaves the rest for the node's own.
	SpaceLow
	// SpaceNone means that Write would fail with ErrDiskFull.
	SpaceNone
)

// Store is safe for concurrent use. Reads never wait for a write's sync, and
// see a write whole or not at all.
type Store interface {
	Reader
	// View fixes the present contents for reading.
	View() (View, error)
	// Write stores all of the batch or, even across a crash, none of it, and
	// returns once it is synced. It takes a batch of any size, and does not keep it.
	Write(batch *Batch) error
	// Space is cheap enough to ask before every write.
	Space() Space
	// Compact gives back the room of what was deleted or replaced. Reads and writes go on meanwhile.
	Compact(ctx context.Context) error
	Close() error
}

// PrefixEnd gives the end of the range of keys that start with prefix.
func PrefixEnd(prefix string) string {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			return prefix[:i] + string([]byte{prefix[i] + 1})
		}
	}
	return ""
}
