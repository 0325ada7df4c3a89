package stream

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
)

// maxDoubts bounds the doubts that wait. One that finds no room comes up again in a later comparison.
const maxDoubts = 2 * streamsPerRound

// doubt is a peer's word that messages are gone, where this node lacks them and a subscriber needs them.
//
// Nodes trim at different times, so another peer may still keep them. If none does they are passed over, and the gaps
// that the peers have recorded for them are taken over.
type doubt struct {
	name   string
	from   uint64
	floors []dag.Ref
}

func (s *Service) raiseDoubt(d doubt) {
	select {
	case s.doubts <- d:
	default:
	}
}

func (s *Service) resolveDoubts() {
	for {
		var batch []doubt
		select {
		case <-s.ctx.Done():
			return
		case first := <-s.doubts:
			batch = append(batch, first)
		}
		for len(batch) < maxChanged && len(s.doubts) > 0 {
			batch = append(batch, <-s.doubts)
		}
		if err := s.resolve(batch); err != nil {
			s.Logger.Debug("can't pass over messages that peers no longer keep", "error", err)
		}
	}
}

func (s *Service) resolve(batch []doubt) error {
	names := make([]string, len(batch))
	for i, d := range batch {
		names[i] = d.name
	}
	heard, err := s.surveyUntil(s.ctx, &pb.StreamInquiry{Names: names, WithCursors: true, WithGaps: true}, func(heard answers) bool {
		isOpen := func(d doubt) bool { return heard[d.name][d.from] == nil || s.anyNeeded(d.name, d.floors, heard) }
		return !slices.ContainsFunc(batch, isOpen)
	})
	if err != nil {
		return err
	}
	// sources has, by peer, the streams to ask it for next.
	sources := map[uint64][]string{}
	changes := make([]change, len(batch))
	for i, d := range batch {
		changes[i] = change{d.name, func(t *feed.Turn, st *stream) error {
			if heard[d.name][d.from] == nil {
				return nil // its gaps are unknown, so this waits for a later comparison
			}
			if keeper := st.findKeeper(d.floors, heard); keeper != 0 {
				sources[keeper] = append(sources[keeper], d.name)
				return nil
			}
			if err := s.adoptGaps(t, st, d.floors, heard); err != nil {
				return err
			}
			s.skipAll(st, d.floors)
			sources[d.from] = append(sources[d.from], d.name)
			return nil
		}}
	}
	if err := s.changeAll(changes...); err != nil {
		return err
	}
	for peer, names := range sources {
		request := s.newPacker(peer)
		if err := s.addStates(request, names, nil); err != nil {
			return err
		}
		request.flush()
	}
	return nil
}

// findKeeper gives a peer from which this node would miss less than it does past some floors, or 0. That peer must be
// no worse for any author. Otherwise two peers that have trimmed in different orders would each refer to the other.
func (s *stream) findKeeper(floors []dag.Ref, heard answers) uint64 {
	offered := vector{}
	for _, floor := range floors {
		offered[floor.Author] = floor.Lamport
	}
	for peer, theirs := range heard[s.name] {
		better, worse := false, false
		for author, have := range theirs.Have {
			ours := s.authors[author].have
			gone := max(ours, theirs.Trimmed[author])
			better = better || gone < min(have, offered[author])
			worse = worse || gone > max(ours, offered[author])
		}
		if better && !worse {
			return peer
		}
	}
	return 0
}

// adoptGaps stores the peers' gaps in the messages that are about to be passed over. A gap that reaches further is
// cut there, since this node may yet get the later messages.
func (s *Service) adoptGaps(t *feed.Turn, st *stream, floors []dag.Ref, heard answers) error {
	skipped := vector{}
	for _, floor := range floors {
		if floor.Lamport > st.authors[floor.Author].have && st.graph.HasRoomFor(floor.Author) {
			skipped[floor.Author] = floor.Lamport
		}
	}
	for _, theirs := range heard[st.name] {
		for _, held := range theirs.Gaps {
			gap := feed.Gap{Subscriber: held.Subscriber, Lane: held.Author, Record: held.Gap}.UpTo(skipped[held.Author])
			if gap.Last() == 0 {
				continue
			}
			st.setGaps(true)
			if err := st.gaps.Adopt(t, gap); err != nil {
				return err
			}
			t.Then(func() { s.announce(st.name) })
		}
	}
	return nil
}
