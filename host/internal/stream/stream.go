package stream

import (
	"cmp"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
)

// A stream's keys are keyStream, its name, a zero byte and one of the parts.
// The three indexes hold a position in the log.
const (
	keyName   = "dn" // + name: the stream exists
	keyStream = "ds"

	partLog     = "m"
	partAuthor  = "a" // + author: its last message, and the last that was trimmed
	partByID    = "i" // + id
	partByOrder = "o" // + Lamport time + id
	partByChain = "c" // + author with its length + Lamport time
)

var limits = dag.Limits{Orphans: 10_000, OrphanSize: 16 << 20, Authors: 20_000}

// vector has the Lamport time of each author's last message.
type vector map[string]uint64

func (v vector) covers(refs []dag.Ref) bool {
	for _, r := range refs {
		if v[r.Author] < r.Lamport {
			return false
		}
	}
	return true
}

// Stream is one node's copy of a named stream.
type Stream struct {
	Name   string
	prefix string
	db     store.Reader
	log    *feed.Log

	// The Writer's own.
	graph   *dag.Graph
	waiting time.Time // since when orphans have waited without any delivery

	// These show only what is synced.
	mu      sync.Mutex
	have    vector
	digest  uint64             // of have
	trimmed map[string]dag.Ref // by author
	peers   map[uint64]vector
	heard   chan struct{} // closed when peers changes
}

func open(db store.Reader, name string) (s *Stream, err error) {
	s = &Stream{
		Name: name, prefix: keyStream + name + "\x00", db: db,
		have: vector{}, trimmed: map[string]dag.Ref{}, peers: map[uint64]vector{}, heard: make(chan struct{}),
	}
	var authors []dag.Author
	var damage error
	scanErr := store.Prefixed{Prefix: s.prefix + partAuthor, Base: db}.Scan("", "", func(item store.Item) bool {
		d := codec.Decoder{Rest: item.Value}
		a := dag.Author{Last: dag.DecodeRef(&d), Head: d.Uint() != 0}
		if floor := dag.DecodeRef(&d); floor.Lamport > 0 {
			s.trimmed[item.Key] = floor
		}
		authors, damage = append(authors, a), d.Err
		s.note(a.Last)
		return damage == nil
	})
	s.graph = dag.New(limits, authors...)
	s.log, err = feed.Open(db, s.prefix+partLog)
	return s, cmp.Or(scanErr, damage, err)
}

// note raises have. The digest is a sum over authors, so it is the same in any order.
func (s *Stream) note(last dag.Ref) {
	term := func(lamport uint64) uint64 { return xxhash.Sum64String(last.Author + feed.Number(lamport)) }
	s.mu.Lock()
	defer s.mu.Unlock()
	if old, known := s.have[last.Author]; known {
		s.digest -= term(old)
	}
	s.have[last.Author] = last.Lamport
	s.digest += term(last.Lamport)
}

func (s *Stream) snapshot() (have vector, trimmed map[string]dag.Ref) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.have), maps.Clone(s.trimmed)
}

func (s *Stream) saveAuthor(t *feed.Turn, name string) {
	a, head := s.graph.Author(name), uint64(0)
	if a.Head {
		head = 1
	}
	s.mu.Lock()
	floor := s.trimmed[name]
	s.mu.Unlock()
	t.Put(s.prefix+partAuthor+name, floor.Append(codec.AppendUints(a.Last.Append(nil), head)))
	t.Then(func() { s.note(a.Last) })
}

func (s *Stream) chainKey(author string) string {
	return s.prefix + partByChain + string(codec.AppendBytes(nil, author))
}

func (s *Stream) orderKey(r dag.Ref) string {
	return s.prefix + partByOrder + feed.Number(r.Lamport) + string(r.ID[:])
}

func (s *Stream) indexKeys(r dag.Ref) [3]string {
	return [...]string{s.prefix + partByID + string(r.ID[:]), s.orderKey(r), s.chainKey(r.Author) + feed.Number(r.Lamport)}
}

// deliver stores every message that is ready, and counts them.
func (s *Stream) deliver(t *feed.Turn) (count int) {
	touched := map[string]bool{}
	for m := s.graph.Next(); m != nil; m = s.graph.Next() {
		position := codec.AppendUints(nil, s.log.Append(t, m.Encode()))
		for _, key := range s.indexKeys(m.Ref) {
			t.Put(key, position)
		}
		touched[m.Author] = true
		for _, parent := range m.Parents {
			touched[parent.Author] = true
		}
		count++
	}
	for author := range touched {
		s.saveAuthor(t, author)
	}
	if s.graph.Orphans() == 0 {
		s.waiting = time.Time{}
	} else if count > 0 || s.waiting.IsZero() {
		s.waiting = time.Now()
	}
	return count
}

func (s *Stream) markTrimmed(t *feed.Turn, last dag.Ref) {
	s.mu.Lock()
	if last.Lamport > s.trimmed[last.Author].Lamport {
		s.trimmed[last.Author] = last
	}
	s.mu.Unlock()
	s.saveAuthor(t, last.Author)
}

func (s *Stream) trim(w *feed.Writer, keep feed.Retention) error {
	var damage error
	err := s.log.Trim(w, keep, func(t *feed.Turn, e feed.Entry) {
		m, err := dag.Decode(e.Value)
		if damage = errors.Join(damage, err); err == nil {
			for _, key := range s.indexKeys(m.Ref) {
				t.Delete(key)
			}
			s.markTrimmed(t, m.Ref)
		}
	})
	return cmp.Or(err, damage)
}
