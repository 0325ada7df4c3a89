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
// That peer may not hold the subscriber's group, and so may have trimmed what other nodes still keep. The messages
// are passed over only once no node that answers has them, and the gaps that those nodes recorded are taken over.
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
	heard, err := s.survey(s.ctx, names)
	if err != nil {
		return err
	}
	// sources has, by peer, the streams to ask it for next.
	sources := map[uint64][]string{}
	changes := make([]change, len(batch))
	for i, d := range batch {
		changes[i] = change{d.name, func(t *feed.Turn, st *stream) error {
			if keeper := st.findKeeper(d.floors, heard); keeper != 0 {
				sources[keeper] = append(sources[keeper], d.name)
				return nil
			}
			if err := s.adoptGaps(t, st, d.floors, heard); err != nil {
				return err
			}
			s.recordSkipped(t, st, d.floors)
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
		if err := s.addStates(request, names, 0); err != nil {
			return err
		}
		request.flush()
	}
	return nil
}

// findKeeper gives a peer that has a message which this node lacks and would pass over, or 0.
func (s *stream) findKeeper(floors []dag.Ref, heard answers) uint64 {
	for peer, theirs := range heard[s.name] {
		keeps := func(floor dag.Ref) bool {
			gone := max(s.authors[floor.Author].have, theirs.Trimmed[floor.Author])
			return gone < min(theirs.Have[floor.Author], floor.Lamport)
		}
		if slices.ContainsFunc(floors, keeps) {
			return peer
		}
	}
	return 0
}

// adoptGaps stores the peers' gaps in the messages that are about to be passed over.
func (s *Service) adoptGaps(t *feed.Turn, st *stream, floors []dag.Ref, heard answers) error {
	for _, theirs := range heard[st.name] {
		for _, held := range theirs.Gaps {
			gap := feed.Gap{Subscriber: held.Subscriber, Lane: held.Author, Record: held.Gap}
			if !st.wouldSkip(floors, held) {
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

// recordSkipped makes up for gaps that no peer has, as when all nodes of a subscriber's group were away. Nobody
// knows how many messages are gone, so each author's count as one. A stream that is new to this node gets no gap,
// since its messages may be from before the subscription.
func (s *Service) recordSkipped(t *feed.Turn, st *stream, floors []dag.Ref) {
	if !st.record.exists() {
		return
	}
	subscribers := s.subscribersOf(st.name)
	for _, floor := range floors {
		if floor.Lamport > st.authors[floor.Author].have {
			s.recordGap(t, st, subscribers, floor.Author, []uint64{floor.Lamport})
		}
	}
}

func (s *stream) wouldSkip(floors []dag.Ref, held *pb.StreamState_HeldGap) bool {
	return slices.ContainsFunc(floors, func(floor dag.Ref) bool {
		return floor.Author == held.Author && floor.Lamport > s.authors[floor.Author].have && s.graph.HasRoomFor(floor.Author)
	})
}
