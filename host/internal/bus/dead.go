package bus

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"sync/atomic"
	"time"

	"lukechampine.com/blake3"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	letterRetention = 7 * 24 * time.Hour
	maxLetters      = 10_000
	maxLettersSize  = 256 << 20
)

// Letter is a message that could not be delivered: to a Peer, or to a Pool's container.
type Letter struct {
	Message
	Peer      uint64
	Pool      string
	Container int
	// Parcel is what the container is to be given, if it is tried again.
	Parcel []byte
	Reason string
	Time   time.Time
}

// Name is the same each time that a message fails for one recipient.
func (l Letter) Name() string {
	sum := blake3.Sum256(fmt.Appendf(nil, "%d %q %d %s", l.Peer, l.Pool, l.Container, l.ID))
	return hex.EncodeToString(sum[:8])
}

type deadLetters struct{ count, size atomic.Int64 }

func (b *Bus) countDead() error {
	var count, size int64
	err := b.Writer.Store.Scan(keyDead, store.PrefixEnd(keyDead), func(it store.Item) bool {
		count, size = count+1, size+int64(len(it.Value))
		return true
	})
	b.dead.count.Store(count)
	b.dead.size.Store(size)
	return err
}

// sweepDead discards the letters that are past retention. A letter is the last copy of its message, so
// this is not left to the store's own expiry, which follows every jump of the machine's clock.
func (b *Bus) sweepDead() error {
	var due []string
	err := b.Writer.Store.Scan(keyDead, store.PrefixEnd(keyDead), func(it store.Item) bool {
		var letter struct{ Time time.Time }
		if json.Unmarshal(it.Value, &letter) == nil && b.Writer.Clock.Passed(letter.Time.Add(letterRetention)) {
			due = append(due, it.Key)
		}
		return true
	})
	if err != nil {
		return err
	}
	err = b.Writer.Do(func(t *feed.Turn) error {
		for _, key := range due {
			t.Delete(key)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return b.countDead()
}

// Bury keeps a letter. When the list is full it refuses, and the message stays where it is.
func (b *Bus) Bury(letter Letter) error {
	return b.Writer.Do(func(t *feed.Turn) error { return b.bury(t, letter) })
}

func (b *Bus) bury(t *feed.Turn, letter Letter) error {
	letter.Time = t.Now.UTC()
	key := keyDead + letter.Name()
	if _, there, err := t.Reader.Get(key); there || err != nil {
		return err
	}
	data, err := json.Marshal(letter)
	if err = cmp.Or(err, b.Writer.Room()); err != nil {
		return err
	}
	if b.dead.count.Load() >= maxLetters || b.dead.size.Load() >= maxLettersSize {
		b.Metrics.Refuse("bus", "dead_letters_full")
		return wire.Errorf(wire.Overloaded, "the list of dead letters is full")
	}
	b.dead.count.Add(1)
	b.dead.size.Add(int64(len(data)))
	b.Metrics.Count("bus", "dead_letter", 1)
	t.Put(key, data)
	return nil
}

// Letters gives a page of the letters past a name, in the order of their names.
func (b *Bus) Letters(after string, limit int) (letters []Letter, err error) {
	size := 0
	scanErr := store.Prefixed{Prefix: keyDead, Base: b.Writer.Store}.Scan(after[:min(len(after), 16)]+"\x00", "", func(it store.Item) bool {
		var letter Letter
		err = json.Unmarshal(it.Value, &letter)
		letters, size = append(letters, letter), size+len(it.Value)
		return err == nil && len(letters) < limit && size < feed.PageSize
	})
	return letters, cmp.Or(scanErr, err)
}

// Letter gives the one with that name.
func (b *Bus) Letter(name string) (letter Letter, err error) {
	data, found, err := b.Writer.Store.Get(keyDead + name[:min(len(name), 17)])
	if err == nil && !found {
		return letter, wire.Errorf(wire.NotFound, "this node has no dead letter %.40q", name)
	}
	return letter, cmp.Or(err, json.Unmarshal(data, &letter))
}

// Discard takes a letter off the list.
func (b *Bus) Discard(letter Letter) error {
	return b.Writer.Do(func(t *feed.Turn) error {
		data, found, err := t.Reader.Get(keyDead + letter.Name())
		if found {
			b.dead.count.Add(-1)
			b.dead.size.Add(-int64(len(data)))
			t.Delete(keyDead + letter.Name())
		}
		return err
	})
}
