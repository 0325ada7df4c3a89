package stream

import (
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
)

var limits = dag.Limits{Orphans: 10_000, OrphanSize: 16 << 20, Authors: 20_000}

// vector has a Lamport time for each author. An author's messages form a chain, so the
// time of one stands for it and all before it.
type vector map[string]uint64

func (v vector) covers(refs ...dag.Ref) bool {
	for _, r := range refs {
		if v[r.Author] < r.Lamport {
			return false
		}
	}
	return true
}

// merge raises v to another vector.
func (v vector) merge(other vector) {
	for author, lamport := range other {
		v[author] = max(v[author], lamport)
	}
}

// authorState is how far one author's messages have been delivered, trimmed and deleted.
type authorState struct {
	have    uint64
	trimmed dag.Ref
	erased  uint64
}

// digest gives the author's term in the stream's digest. That is a sum, so it is the same in any order.
// Nodes trim at different times, so what is trimmed has no part in it.
func (a authorState) digest(author string) (sum uint64) {
	if a.have > 0 {
		sum += xxhash.Sum64String(author + feed.Number(a.have))
	}
	if a.erased > 0 {
		sum += xxhash.Sum64String(author + feed.Number(a.erased) + partErased)
	}
	return sum
}

// stream is one node's copy of a named stream, while it is loaded. It may not exist on disk.
type stream struct {
	name   string
	prefix string
	db     store.Reader
	log    *feed.Log
	gaps   feed.Gaps

	// These are the Writer's own.
	graph   *dag.Graph
	authors map[string]authorState
	// touched has the authors whose records are to be written when the change ends.
	touched map[string]bool
	// record is as the change has left it, and saved as it was last written.
	record, saved record
	waiting       time.Time // since when the orphans have not become fewer

	mu sync.Mutex
	// synced is authors as it is on disk, and syncedLast the log's last position at that moment.
	synced     map[string]authorState
	syncedLast uint64
	// hasGaps is set before a gap is written, so that no reader finds messages gone and misses their gap.
	hasGaps bool
}

// loadStream reads a stream, or gives a blank one.
func loadStream(db store.Reader, name string) (*stream, error) {
	r, err := readRecord(db, name)
	if err != nil {
		return nil, err
	}
	s, err := blankStream(db, name)
	if err != nil || !r.exists() {
		return s, err
	}
	s.record, s.saved, s.hasGaps = r, r, r.gaps
	return s, s.loadAuthors()
}

func blankStream(db store.Reader, name string) (*stream, error) {
	prefix := streamPrefix(name)
	log, err := feed.Open(db, prefix+partLog)
	if err != nil {
		return nil, fmt.Errorf("open the log of stream %s: %w", name, err)
	}
	return &stream{
		name: name, prefix: prefix, db: db, log: log, gaps: feed.Gaps{Prefix: keyGaps + name + "\x00"},
		graph: dag.New(limits), authors: map[string]authorState{}, touched: map[string]bool{},
		synced: map[string]authorState{}, syncedLast: log.Tip().Last,
	}, nil
}

func (s *stream) loadAuthors() error {
	erased, err := s.loadErased()
	if err != nil {
		return fmt.Errorf("read what is deleted of stream %s: %w", s.name, err)
	}
	var authors []dag.Author
	var damage error
	err = store.Prefixed{Prefix: s.prefix + partAuthor, Base: s.db}.Scan("", "", func(item store.Item) bool {
		d := codec.Decoder{Rest: item.Value}
		a := dag.Author{Last: dag.DecodeRef(&d), Head: d.Uint() != 0}
		authors = append(authors, a)
		s.authors[item.Key] = authorState{have: a.Last.Lamport, trimmed: dag.DecodeRef(&d), erased: erased[item.Key]}
		damage = d.Err
		return damage == nil
	})
	if err != nil {
		return err
	}
	if damage != nil {
		return fmt.Errorf("read the authors of stream %s: %w", s.name, damage)
	}
	s.graph = dag.New(limits, authors...)
	s.synced = maps.Clone(s.authors)
	return nil
}

func (s *stream) loadErased() (vector, error) {
	if !s.record.deleted {
		return nil, nil
	}
	data, _, err := s.db.Get(s.prefix + partErased)
	if err != nil {
		return nil, err
	}
	var erased pb.StreamVector
	err = proto.Unmarshal(data, &erased)
	return erased.Lamports, err
}

// snapshot is what is synced of a stream at one moment.
type snapshot struct {
	authors map[string]authorState
	last    uint64
}

func (s *stream) snapshot() snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	return snapshot{authors: maps.Clone(s.synced), last: s.syncedLast}
}

// syncedAuthor gives what is synced of one author.
func (s *stream) syncedAuthor(author string) authorState {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.synced[author]
}

// missing gives those of some messages that are not delivered and synced.
func (s *stream) missing(refs []dag.Ref) (missing []dag.Ref) {
	for _, r := range refs {
		if s.syncedAuthor(r.Author).have < r.Lamport {
			missing = append(missing, r)
		}
	}
	return missing
}

func (s *stream) mayHaveGaps() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.hasGaps
}

// setGaps notes whether the stream has gaps. It runs on the Writer.
func (s *stream) setGaps(has bool) {
	s.record.gaps = has
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hasGaps = has
}

func (s *stream) chainKey(author string) string {
	return s.prefix + partByChain + string(codec.AppendBytes(nil, author))
}

func (s *stream) orderKey(r dag.Ref) string {
	return s.prefix + partByOrder + feed.Number(r.Lamport) + string(r.ID[:])
}

func (s *stream) indexKeys(r dag.Ref) [3]string {
	return [...]string{s.prefix + partByID + string(r.ID[:]), s.orderKey(r), s.chainKey(r.Author) + feed.Number(r.Lamport)}
}

// refOf gives the Ref with which every stored message begins.
func refOf(e feed.Entry) dag.Ref { return dag.DecodeRef(&codec.Decoder{Rest: e.Value}) }
