package stream

import (
	"cmp"
	"maps"
	"slices"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Resume gives the position after which this node has all the messages that a cursor's reader lacks. Messages that the
// reader had from another node may be among them, and the cursor's marks tell which.
//
// The error is NotFound if retention has dropped some that the reader lacks.
func (s *Service) Resume(name string, cursor feed.Cursor) (uint64, error) {
	st, err := s.cache.acquire(name)
	if err != nil {
		return 0, err
	}
	defer s.cache.release(st)
	isOwn := cursor.Node == s.Node
	if isOwn && cursor.Position >= st.log.Tip().Trimmed {
		return cursor.Position, nil
	}
	now := st.snapshot()
	after := now.last
	for author, state := range now.authors {
		seen := cursor.Seq(author)
		isKnown := seen > 0 || !cursor.Full()
		if isKnown && state.trimmed.Lamport > max(seen, state.erased) {
			return 0, wire.Errorf(wire.NotFound, "messages of stream %s that come after this cursor are past retention "+
				"on this node; read without a cursor to get those that are left", name)
		}
		if state.have <= seen {
			continue
		}
		position, found, err := st.firstAbove(author, seen)
		if err != nil {
			return 0, err
		}
		if found {
			after = min(after, position-1)
		}
	}
	return after, nil
}

// Marks gives how far each author had come at a position. To bound the work, it looks up only as many of the latest
// authors as a cursor holds. For the others it gives what is no longer kept, which errs towards repeats.
func (s *Service) Marks(name string, position uint64) ([]feed.Mark, error) {
	st, err := s.cache.acquire(name)
	if err != nil {
		return nil, err
	}
	defer s.cache.release(st)
	now := st.snapshot()
	authors := slices.SortedFunc(maps.Keys(now.authors), func(a, b string) int {
		return cmp.Compare(now.authors[b].have, now.authors[a].have)
	})
	var marks []feed.Mark
	for i, author := range authors {
		state := now.authors[author]
		gone := max(state.trimmed.Lamport, state.erased)
		mark := feed.Mark{Lane: author, Seq: gone}
		if position > 0 && i < feed.MaxMarks {
			mark.Seq, err = st.lastUpTo(author, position, gone, state.have)
			if err != nil {
				return nil, err
			}
		}
		marks = append(marks, mark)
	}
	return marks, nil
}

// lastUpTo gives the Lamport time of an author's last message up to a position, which is between low and high.
// It searches by halves, but tries the newest message first, since most readers start near the end.
func (s *stream) lastUpTo(author string, position, low, high uint64) (uint64, error) {
	for probe := high - 1; low < high; probe = low + (high-low)/2 {
		next, found, err := s.firstAbove(author, probe)
		if err != nil {
			return 0, err
		}
		if found && next <= position {
			low = probe + 1
		} else {
			high = probe
		}
	}
	return low, nil
}

// firstAbove gives the position of an author's first message above a Lamport time.
func (s *stream) firstAbove(author string, lamport uint64) (position uint64, found bool, err error) {
	chain := s.chainKey(author)
	positions, err := s.positions(chain+feed.Number(lamport+1), chain, 1)
	if err != nil || len(positions) == 0 {
		return 0, false, err
	}
	return positions[0], true, nil
}
