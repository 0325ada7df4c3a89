package journal

import (
	"cmp"
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	searchRequest = peer.Request[search, found]("search")

	defaultHits, maxHits = 20, 1000
	maxQuerySize         = 1 << 10
	// A search waits catchUpWait for the index to have all that was stored before it, and takes searchTimeout in all.
	catchUpWait, searchTimeout = 10 * time.Second, 30 * time.Second
)

type search struct {
	Words string
	Limit int
	// Wanted is the place that the index should have reached.
	Wanted indexPlace
}

type found struct {
	Matches []match
	Partial bool
}

// searcher is this node's index, which is open while the node owns the journal.
type searcher struct {
	dir     string
	trouble atomic.Pointer[trouble]

	mu    sync.RWMutex // held to use the index, or to change which it is or its place
	index *index
}

type trouble struct {
	error
	attempts int
}

func (s *searcher) swap(next *index) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.index
	if s.index = next; old != nil {
		return old.Close()
	}
	return nil
}

// keepIndex feeds the index the changes that it lacks.
func (s *Service) keepIndex(ctx context.Context) {
	defer s.searcher.swap(nil) //nolint:errcheck // one that is damaged is made anew
	if _, err := os.Stat(s.searcher.dir); err == nil {
		x, err := openIndex(s.searcher.dir)
		if err = cmp.Or(err, s.searcher.swap(x)); err != nil {
			s.Logger.Warn("the journal's index is damaged, and is made anew", "error", err)
		}
	}
	for system.Sleep(ctx, gatherPause) {
		attempts := 0
		s.Retry(ctx, "indexing", func() (err error) {
			for more := true; more && err == nil; {
				s.searcher.trouble.Store(nil)
				more, err = s.indexStep(ctx)
			}
			if attempts++; err != nil {
				s.searcher.trouble.Store(&trouble{err, attempts})
			}
			return err
		})
		select {
		case <-s.toIndex:
		case <-ctx.Done():
		}
	}
}

func (s *Service) indexStep(ctx context.Context) (more bool, err error) {
	x := cmp.Or(s.searcher.index, &index{}) // only this goroutine changes it
	docs, err := s.changes(ctx, x.indexPlace)
	if err = cmp.Or(err, s.Control.Writable()); err != nil {
		return false, err
	}
	if x.Index == nil || docs.Epoch != x.Epoch || docs.Last < x.Last {
		_ = s.searcher.swap(nil) // it is thrown away
		if x, err = newIndex(s.searcher.dir, docs.Epoch); err != nil {
			return false, err
		}
		_ = s.searcher.swap(x) // there is none to close
	}
	if docs.Last == x.Last {
		return false, nil
	}
	if err := x.add(docs); err != nil { // it may be the index that is at fault
		return false, errors.Join(err, s.searcher.swap(nil))
	}
	s.searcher.mu.Lock()
	defer s.searcher.mu.Unlock()
	x.indexPlace = docs.indexPlace
	return true, nil
}

func (s *Service) searchHere(ctx context.Context, _ peer.Identity, q search) (out found, err error) {
	for deadline := time.Now().Add(catchUpWait); ; {
		s.searcher.mu.RLock()
		x := s.searcher.index
		out.Partial = x == nil || x.Epoch != q.Wanted.Epoch || x.Last < q.Wanted.Last
		late := time.Now().After(deadline)
		if x != nil && (late || !out.Partial) {
			defer s.searcher.mu.RUnlock()
			out.Matches, err = x.find(ctx, q.Words, q.Limit)
			return out, err
		}
		s.searcher.mu.RUnlock()
		if late || s.owner() != s.Router.Node || !system.Sleep(ctx, gatherPause/5) {
			return out, wire.Errorf(wire.Unavailable, "node %d does not have the journal's index open", s.Router.Node)
		}
	}
}

func (s *Service) owner() uint64 {
	if record := s.Control.Catalog().Pools[control.JournalPool]; record != nil {
		return record.Containers[0].Node
	}
	return 0
}

// Search finds events and summaries by their words, best first.
func (s *Service) Search(ctx context.Context, words string, limit int) (wire.Hits, error) {
	out := wire.Hits{Hits: []wire.Hit{}}
	if strings.TrimSpace(words) == "" || len(words) > maxQuerySize || limit > maxHits {
		return out, wire.Errorf(wire.Invalid, "q must have 1 to %d bytes of words, and limit be %d at most", maxQuerySize, maxHits)
	}
	ctx, cancel := context.WithTimeout(ctx, searchTimeout)
	defer cancel()
	result, err := s.find(ctx, search{Words: words, Limit: cmp.Or(limit, defaultHits)})
	for code := wire.CodeOf(err); (code == wire.Unavailable || code == wire.OutcomeUnknown) && s.Router.Isolated() == nil && system.Sleep(ctx, gatherPause); code = wire.CodeOf(err) {
		result, err = s.find(ctx, search{Words: words, Limit: cmp.Or(limit, defaultHits)})
	}
	if err != nil {
		return out, err
	}
	ids := make([]string, len(result.Matches))
	for i, m := range result.Matches {
		ids[i] = m.ID
	}
	hits, err := s.describe(ctx, ids)
	for i, hit := range hits {
		if hit.Score = result.Matches[i].Score; hit.Text != "" {
			out.Hits = append(out.Hits, hit)
		}
	}
	out.Partial = result.Partial
	return out, err
}

func (s *Service) find(ctx context.Context, q search) (found, error) {
	now, err := s.stats(ctx, system.None{})
	if q.Wanted = now.Place; err != nil || q.Wanted.Last == 0 {
		return found{}, err
	}
	return searchRequest.Ask(ctx, s.Router.Mesh, s.owner(), q)
}
