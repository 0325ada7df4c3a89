package stream

import (
	"encoding/hex"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Delivered is a message with its place in this node's order.
type Delivered struct {
	*dag.Message
	Position uint64
	Time     time.Time
}

// List describes up to limit streams that have messages, in the order of their names.
// It gives those that start with prefix and come after a name.
func (s *Service) List(prefix, after string, limit int) (wire.StreamList, error) {
	list := wire.StreamList{Streams: []wire.Stream{}}
	names, err := scanNames(s.Writer.Store, prefix, after, limit+1)
	if err != nil {
		return list, err
	}
	if len(names) > limit {
		names, list.Next = names[:limit], names[limit-1]
	}
	for _, name := range names {
		log, err := feed.Open(s.Writer.Store, streamPrefix(name)+partLog)
		if err != nil {
			return list, err
		}
		if tip := log.Tip(); tip.Count > 0 {
			list.Streams = append(list.Streams, wire.Stream{Name: name, Messages: tip.Count, Size: tip.Size})
		}
	}
	return list, nil
}

// Read gives a page of messages past a position, in the order of their delivery here. It is empty only at the end.
func (s *Service) Read(name string, after uint64, limit int) ([]Delivered, error) {
	st, err := s.cache.acquire(name)
	if err != nil {
		return nil, err
	}
	defer s.cache.release(st)
	for {
		entries, err := st.log.Read(after, limit, feed.PageSize)
		if err != nil || len(entries) == 0 {
			return nil, err
		}
		messages, err := st.decodeVisible(entries)
		if err != nil || len(messages) > 0 {
			return messages, err
		}
		after = entries[len(entries)-1].Position
	}
}

// ReadOrdered gives a page in order of Lamport time and id, which is the same on
// nodes that have the same messages. It starts past the message at a position, or at 0 the first.
func (s *Service) ReadOrdered(name string, after uint64, limit int) ([]Delivered, error) {
	st, err := s.cache.acquire(name)
	if err != nil {
		return nil, err
	}
	defer s.cache.release(st)
	start := st.prefix + partByOrder
	if after > 0 {
		e, found, err := st.log.Get(after)
		if err != nil {
			return nil, err
		}
		if !found {
			return nil, wire.Errorf(wire.NotFound, "stream %s has no message at %d on this node", name, after)
		}
		start = st.orderKey(refOf(e)) + "\x00"
	}
	for {
		positions, err := st.positions(start, st.prefix+partByOrder, limit)
		if err != nil {
			return nil, err
		}
		entries, err := st.load(positions, feed.PageSize)
		if err != nil || len(entries) == 0 {
			return nil, err
		}
		messages, err := st.decodeVisible(entries)
		if err != nil || len(messages) > 0 {
			return messages, err
		}
		start = st.orderKey(refOf(entries[len(entries)-1])) + "\x00"
	}
}

// Position gives the place of the message with that id.
func (s *Service) Position(name, id string) (uint64, error) {
	raw, _ := hex.DecodeString(id)
	value, found, err := s.Writer.Store.Get(streamPrefix(name) + partByID + string(raw[:min(len(raw), 33)]))
	if err == nil && !found {
		err = wire.Errorf(wire.NotFound, "this node has no message %.80q in stream %s: it has not arrived, was deleted, or is past retention", id, name)
	}
	return (&codec.Decoder{Rest: value}).Uint(), err
}

// decodeVisible leaves out the messages that are deleted and not purged yet.
func (s *stream) decodeVisible(entries []feed.Entry) (messages []Delivered, err error) {
	for _, e := range entries {
		m, err := dag.Decode(e.Value)
		if err != nil {
			return nil, err
		}
		if m.Lamport > s.syncedAuthor(m.Author).erased {
			messages = append(messages, Delivered{Message: m, Position: e.Position, Time: e.Time})
		}
	}
	return messages, nil
}

// positions reads an index from start to the end of its prefix.
func (s *stream) positions(start, prefix string, limit int) (positions []uint64, err error) {
	err = s.db.Scan(start, store.PrefixEnd(prefix), func(item store.Item) bool {
		positions = append(positions, (&codec.Decoder{Rest: item.Value}).Uint())
		return len(positions) < limit
	})
	return positions, err
}

// load gives the entries that are still there, up to the one that reaches size.
func (s *stream) load(positions []uint64, size int) (entries []feed.Entry, err error) {
	for i := 0; i < len(positions) && size > 0; i++ {
		e, found, err := s.log.Get(positions[i])
		if err != nil {
			return nil, err
		}
		if found {
			entries = append(entries, e)
			size -= len(e.Value)
		}
	}
	return entries, nil
}

// Grown gives a channel that closes when a stream may have more messages. The stream need not exist.
func (s *Service) Grown(name string) <-chan struct{} { return s.watchers.watch(name) }

// watchers wakes live readers by bucket, so that a reader keeps no stream loaded and leaves nothing behind.
type watchers struct {
	mu       sync.Mutex
	byBucket map[int]chan struct{}
}

func (w *watchers) watch(name string) <-chan struct{} {
	bucket := bucketOf(name)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byBucket == nil {
		w.byBucket = map[int]chan struct{}{}
	}
	if w.byBucket[bucket] == nil {
		w.byBucket[bucket] = make(chan struct{})
	}
	return w.byBucket[bucket]
}

func (w *watchers) wake(name string) {
	bucket := bucketOf(name)
	w.mu.Lock()
	defer w.mu.Unlock()
	if grown := w.byBucket[bucket]; grown != nil {
		close(grown)
		delete(w.byBucket, bucket)
	}
}
