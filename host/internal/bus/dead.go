package bus

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"time"

	"lukechampine.com/blake3"

	"github.com/meshhost/meshhost/host/internal/fair"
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
	// Gap, if it is not 0, says that the letter has no message. It stands for that many copies of
	// publications that were dropped for the Peer, the last of them at Time.
	Gap int64 `json:",omitempty"`
}

// Name is the same each time that a message fails for one recipient.
func (l Letter) Name() string {
	sum := blake3.Sum256(fmt.Appendf(nil, "%d %q %d %s", l.Peer, l.Pool, l.Container, l.ID))
	return hex.EncodeToString(sum[:8])
}

// deadLetters is the room in the list, which is divided among those that letterHeader.user names.
type deadLetters struct{ count, size *fair.Limit }

func (d deadLetters) tryTake(user string, data []byte) bool {
	if !d.count.TryTake(user, 1) {
		return false
	}
	if !d.size.TryTake(user, int64(len(data))) {
		d.count.Release(user, 1)
		return false
	}
	return true
}

func (d deadLetters) charge(data []byte) {
	user := headerOf(data).user()
	d.count.Charge(user, 1)
	d.size.Charge(user, int64(len(data)))
}

func (d deadLetters) release(data []byte) {
	user := headerOf(data).user()
	d.count.Release(user, 1)
	d.size.Release(user, int64(len(data)))
}

// letterHeader is the fields of a Letter that the list itself needs.
type letterHeader struct {
	Kind Kind
	Pool string
	Time time.Time
}

// headerOf gives a zero header for a letter that is damaged. Letters reports that.
func headerOf(data []byte) letterHeader {
	var header letterHeader
	if json.Unmarshal(data, &header) != nil {
		return letterHeader{}
	}
	return header
}

func (h letterHeader) user() string {
	switch {
	case h.Pool != "":
		return "pool " + h.Pool
	case h.Kind == Echo:
		return "publications"
	}
	return "direct messages"
}

func (b *Bus) countDead() error {
	return b.Writer.Store.Scan(keyDead, store.PrefixEnd(keyDead), func(it store.Item) bool {
		b.dead.charge(it.Value)
		return true
	})
}

// pastRetention is never true of a pool's letter, which stays until it has moved into the pool's own state.
func (b *Bus) pastRetention(data []byte) bool {
	header := headerOf(data)
	return header.Pool == "" && !header.Time.IsZero() && b.Writer.Clock.Passed(header.Time.Add(letterRetention))
}

// sweepDead discards the letters that are past retention. A letter is the last copy of its message, so
// this is not left to the store's own expiry, which follows every jump of the machine's clock.
func (b *Bus) sweepDead() error {
	var due []string
	err := b.Writer.Store.Scan(keyDead, store.PrefixEnd(keyDead), func(it store.Item) bool {
		if b.pastRetention(it.Value) {
			due = append(due, it.Key)
		}
		return true
	})
	if err != nil {
		return err
	}
	return b.Writer.Do(func(t *feed.Turn) error {
		for _, key := range due {
			// Since the scan, the letter may have been discarded or written anew.
			data, found, err := t.Reader.Get(key)
			if err != nil {
				return err
			}
			if found && b.pastRetention(data) {
				b.dead.release(data)
				t.Delete(key)
			}
		}
		return nil
	})
}

// Bury keeps a letter. When its kind or its pool has its share of the list it refuses,
// and the message stays where it is.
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
	user := letterHeader{Kind: letter.Kind, Pool: letter.Pool}.user()
	if !b.dead.tryTake(user, data) {
		b.Metrics.Refuse("bus", "dead_letters_full")
		return wire.Errorf(wire.Overloaded, "this node's list of dead letters has no more room for %s; retry or discard some", user)
	}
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
			b.dead.release(data)
			t.Delete(keyDead + letter.Name())
		}
		return err
	})
}
