package bus

import (
	"cmp"
	"encoding/binary"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
)

// The bus's keys.
const (
	keyCounter = "bq"
	keyNonce   = "bn" // + its number in the order of arrival
	keyMark    = "bh" // + peer
	keyOutbox  = "bo" // + peer + number
	keyInbox   = "bi"
	keyGaps    = "bg" // the prefix of the inbox's feed.Gaps
	keySeen    = "bs" // + message id: its position in the inbox
	keyDead    = "bd" // + letter id
	keyReceipt = "bk" // + the digest of an idempotency key: a feed.Receipt
)

const (
	nonceCapacity = 4096
	// counterLease is how many numbers one write of the counter covers. A restart skips the rest.
	counterLease = 4096
	// itemOverhead is about what a spooled message takes beside its payload.
	itemOverhead = 128
)

// MeshStore is all that the bus must remember between peers: nonces, high-water
// marks, the outbound counter and the outbox. It is as durable as its store.Store.
// Methods that take a Turn run on the feed.Writer.
type MeshStore struct {
	db              store.Reader
	counter, leased uint64
	nonces          map[nonce]bool
	nonceQueue      []nonce
	nonceCount      uint64
	marks           map[uint64]uint64

	mu       sync.Mutex
	outboxes map[uint64]usage
	held     map[share]int64 // bytes
}

// share is one user's part of the outbox for one peer. Message.user names the users.
type share struct {
	peer uint64
	user string
}

// usage is one peer's outbox. Every item is past after, which saves a scan from walking over deleted ones.
type usage struct {
	count int
	size  int64
	after uint64
}

// item is a message that waits for a peer.
type item struct {
	peer, number       uint64
	attempts           int
	notBefore, expires time.Time
	payload            []byte
}

func (it item) key() string { return keyOutbox + feed.Number(it.peer) + feed.Number(it.number) }

func (it item) size() int64 { return int64(len(it.payload) + itemOverhead) }

func (it item) message() Message { return decodeMessage(&codec.Decoder{Rest: it.payload}) }

func number(key string) uint64 { return binary.BigEndian.Uint64([]byte(key)) }

// OpenMeshStore reads what a store holds.
func OpenMeshStore(db store.Reader) (*MeshStore, error) {
	s := &MeshStore{db: db, nonces: map[nonce]bool{}, marks: map[uint64]uint64{}, outboxes: map[uint64]usage{}}
	s.held = map[share]int64{}
	each := func(prefix string, visit func(store.Item)) error {
		return store.Prefixed{Prefix: prefix, Base: db}.Scan("", "", func(it store.Item) bool { visit(it); return true })
	}
	err := cmp.Or(
		each(keyCounter, func(it store.Item) { s.leased = number(string(it.Value)) }),
		each(keyMark, func(it store.Item) { s.marks[number(it.Key)] = number(string(it.Value)) }),
		each(keyNonce, func(it store.Item) {
			s.nonceCount, s.nonces[nonce(it.Value)], s.nonceQueue = number(it.Key), true, append(s.nonceQueue, nonce(it.Value))
		}),
		s.scan(keyOutbox, keyOutbox, func(it item) bool { s.count(it, 1); return true }))
	s.counter = s.leased
	return s, err
}

// next gives a number above all that this store has ever given.
func (s *MeshStore) next(t *feed.Turn) uint64 {
	if s.counter++; s.counter > s.leased {
		s.leased += counterLease
		t.Put(keyCounter, []byte(feed.Number(s.leased)))
	}
	return s.counter
}

// admit records an envelope's nonce and sequence, unless either shows a replay.
func (s *MeshStore) admit(t *feed.Turn, peer uint64, n nonce, sequence uint64) error {
	switch {
	case s.nonces[n]:
		return errReplayed
	case sequence <= s.marks[peer]:
		return errStale
	}
	s.nonceCount++
	s.marks[peer], s.nonces[n], s.nonceQueue = sequence, true, append(s.nonceQueue, n)
	t.Put(keyMark+feed.Number(peer), []byte(feed.Number(sequence)))
	t.Put(keyNonce+feed.Number(s.nonceCount), n[:])
	if len(s.nonceQueue) > nonceCapacity {
		delete(s.nonces, s.nonceQueue[0])
		s.nonceQueue = s.nonceQueue[1:]
		t.Delete(keyNonce + feed.Number(s.nonceCount-nonceCapacity))
	}
	return nil
}

func (s *MeshStore) usage(peer uint64) usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.outboxes[peer]
}

func (s *MeshStore) count(it item, sign int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	u := s.outboxes[it.peer]
	u.count, u.size = u.count+sign, u.size+int64(sign)*it.size()
	s.outboxes[it.peer] = u

	part := share{it.peer, it.message().user()}
	s.held[part] += int64(sign) * it.size()
	if s.held[part] == 0 {
		delete(s.held, part)
	}
}

// admits reports whether a share may grow by size, in an outbox of that capacity.
func (s *MeshStore) admits(part share, size, capacity int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return fair.Admits(s.held[part], size, capacity-s.outboxes[part.peer].size)
}

func (s *MeshStore) enqueue(t *feed.Turn, it item) {
	it.number = s.next(t)
	s.count(it, 1)
	s.update(t, it)
}

func (s *MeshStore) update(t *feed.Turn, it item) {
	t.Put(it.key(), append(codec.AppendUints(nil, uint64(it.attempts), uint64(max(it.notBefore.UnixMilli(), 0)), uint64(it.expires.UnixMilli())), it.payload...))
}

// remove takes an item out. first says that no earlier one of its peer's is left.
func (s *MeshStore) remove(t *feed.Turn, it item, first bool) {
	s.count(it, -1)
	if t.Delete(it.key()); first {
		s.mu.Lock()
		defer s.mu.Unlock()
		u := s.outboxes[it.peer]
		u.after = it.number
		s.outboxes[it.peer] = u
	}
}

// oldest gives a peer's first synced items, up to limit or the one that reaches size.
func (s *MeshStore) oldest(peer uint64, limit int, size int64) (items []item, err error) {
	prefix, u := keyOutbox+feed.Number(peer), s.usage(peer)
	if u.count == 0 {
		return nil, nil
	}
	err = s.scan(prefix+feed.Number(u.after+1), prefix, func(it item) bool {
		items, size = append(items, it), size-it.size()
		return len(items) < limit && size > 0
	})
	return items, err
}

func (s *MeshStore) scan(start, prefix string, visit func(item) bool) (err error) {
	scanErr := s.db.Scan(start, store.PrefixEnd(prefix), func(stored store.Item) bool {
		key, d := stored.Key[len(keyOutbox):], codec.Decoder{Rest: stored.Value}
		it := item{peer: number(key), number: number(key[8:]), attempts: int(d.Uint()), notBefore: time.UnixMilli(int64(d.Uint())), expires: time.UnixMilli(int64(d.Uint()))}
		it.payload, err = d.Rest, d.Err
		return err == nil && visit(it)
	})
	return cmp.Or(scanErr, err)
}
