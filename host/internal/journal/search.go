package journal

import (
	"context"
	"strings"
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

// SearchQuery asks for the best matches of some words. Zero fields are no limit, except that Limit has a default.
type SearchQuery struct {
	Words string
	Limit int
	TimeRange
	Session string
}

type search struct {
	SearchQuery
	// Wanted is the place that the index should have reached.
	Wanted indexPlace
}

type found struct {
	Matches []match
	Partial bool
}

func (s *Service) searchHere(ctx context.Context, _ peer.Identity, q search) (out found, err error) {
	for deadline := time.Now().Add(catchUpWait); ; {
		s.searcher.mu.RLock()
		x := s.searcher.index
		out.Partial = x == nil || x.Epoch != q.Wanted.Epoch || x.Last < q.Wanted.Last
		late := time.Now().After(deadline)
		if x != nil && (late || !out.Partial) {
			defer s.searcher.mu.RUnlock()
			out.Matches, err = x.find(ctx, q.SearchQuery)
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

// Search finds events by their words, best first, and then the summaries that match where no event does.
func (s *Service) Search(ctx context.Context, q SearchQuery) (wire.Hits, error) {
	if strings.TrimSpace(q.Words) == "" || len(q.Words) > maxQuerySize || q.Limit > maxHits {
		return wire.Hits{}, wire.Errorf(wire.Invalid, "q must have 1 to %d bytes of words, and limit be %d at most",
			maxQuerySize, maxHits)
	}
	if q.Limit == 0 {
		q.Limit = defaultHits
	}
	ctx, cancel := context.WithTimeout(ctx, searchTimeout)
	defer cancel()
	if q.TimeRange != (TimeRange{}) || q.Session != "" {
		if err := s.requireUpgrade(ctx, "a search can't be limited by time or session"); err != nil {
			return wire.Hits{}, err
		}
	}

	result, err := s.find(ctx, q)
	for s.ownerMayChange(err) && system.Sleep(ctx, gatherPause) {
		result, err = s.find(ctx, q)
	}
	if err != nil {
		return wire.Hits{}, err
	}
	hits, err := s.hitsOf(ctx, result.Matches, termsOf(q.Words))
	return wire.Hits{Hits: hits, Partial: result.Partial}, err
}

// ownerMayChange reports whether a failed search is worth repeating, since the journal may be on its way to another node.
func (s *Service) ownerMayChange(err error) bool {
	code := wire.CodeOf(err)
	return (code == wire.Unavailable || code == wire.OutcomeUnknown) && s.Router.Isolated() == nil
}

func (s *Service) find(ctx context.Context, q SearchQuery) (found, error) {
	now, err := s.stats(ctx, system.None{})
	if err != nil || now.Place.Last == 0 {
		return found{}, err
	}
	return searchRequest.Ask(ctx, s.Router.Mesh, s.owner(), search{SearchQuery: q, Wanted: now.Place})
}

// hitsOf reads the texts from the journal itself, so it leaves out what was erased since the index found it.
func (s *Service) hitsOf(ctx context.Context, matches []match, terms termSet) ([]wire.Hit, error) {
	read := s.readTexts
	if s.Control.Catalog().Protocol() == 1 {
		read = s.describe
	}
	ids := make([]string, len(matches))
	for i, m := range matches {
		ids[i] = m.ID
	}

	hits := []wire.Hit{}
	for done := 0; done < len(ids); {
		step, err := read(ctx, ids[done:])
		if err != nil {
			return nil, err
		}
		for _, hit := range step {
			hit.Score = matches[done].Score
			done++
			stillMatches := terms.focus(&hit)
			// An event's text never changes, but a summary may have a newer version than the index has.
			if stillMatches || hit.EventID != "" {
				hits = append(hits, hit)
			}
		}
	}
	return hits, nil
}

// runReadTexts gives the whole texts of the first documents, a step's worth at most.
func runReadTexts(t *system.Txn, ids []string) (hits []wire.Hit, _ error) {
	size := 0
	for len(hits) < len(ids) && size < stepSize {
		hit, _ := lookUp(t, ids[len(hits)])
		hits = append(hits, hit)
		size += len(hit.Text)
	}
	return hits, nil
}

// runDescribe gives the start of each document's text. Nodes of protocol 1 know only this method.
func runDescribe(t *system.Txn, ids []string) (hits []wire.Hit, _ error) {
	for _, id := range ids {
		hit, _ := lookUp(t, id)
		hit.Text = clip(hit.Text, maxHitSize)
		hits = append(hits, hit)
	}
	return hits, nil
}
