package stream

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
)

// receiveUpdates stores a peer's updates, and gives the streams of which it has more to send.
func (s *Service) receiveUpdates(from uint64, updates []*pb.StreamUpdate) (unfinished []string, err error) {
	if len(updates) == 0 {
		return nil, nil
	}
	if s.Writer.Store.Space() == store.SpaceNone {
		return nil, s.Writer.Room()
	}
	changes := make([]change, len(updates))
	for i, update := range updates {
		messages := s.decodeMessages(update)
		changes[i] = change{update.Name, func(t *feed.Turn, st *stream) error {
			before := st.record.digest
			err := s.applyUpdate(t, st, from, update, messages)
			if update.More && st.record.digest != before {
				unfinished = append(unfinished, st.name)
			}
			return err
		}}
	}
	err = s.changeAll(changes...)
	return unfinished, err
}

func (s *Service) decodeMessages(update *pb.StreamUpdate) (messages []*dag.Message) {
	for _, encoded := range update.Messages {
		m, err := dag.Decode(encoded)
		switch {
		case err != nil:
			s.refuse(err)
		case m.Stream != update.Name:
			s.refuse(dag.Refusal("misaddressed"))
		default:
			messages = append(messages, m)
		}
	}
	return messages
}

func (s *Service) applyUpdate(t *feed.Turn, st *stream, from uint64, update *pb.StreamUpdate, messages []*dag.Message) error {
	// A deletion frees space, so it is taken even when messages are not.
	if st.erase(t, update.Erased) {
		if err := st.purge(t); err != nil {
			return err
		}
	}
	if len(update.Trimmed)+len(messages) == 0 {
		return nil
	}
	if err := s.Writer.Room(); err != nil {
		return err
	}
	if err := s.checkHardLimit(st); err != nil {
		return err
	}
	var floors []dag.Ref
	for _, floor := range update.Trimmed {
		if floor.Lamport > st.authors[floor.Author].have {
			floors = append(floors, decodeRef(floor))
		}
	}
	if s.upgraded() && s.anyNeeded(st.name, floors, nil) {
		s.raiseDoubt(doubt{name: st.name, from: from, floors: floors})
		return nil
	}
	s.skipAll(st, floors)
	for _, m := range messages {
		s.refuse(st.graph.Add(m))
		s.deliver(t, st)
	}
	return nil
}

// anyNeeded reports whether a subscriber may have yet to take one of some messages.
func (s *Service) anyNeeded(name string, refs []dag.Ref, heard answers) bool {
	if len(refs) == 0 {
		return false
	}
	subscribers := s.subscribersOf(name, heard)
	return slices.ContainsFunc(refs, func(r dag.Ref) bool { return subscribers.Need(r.Author, r.Lamport) })
}

// skipAll passes over the messages that a peer no longer keeps.
func (s *Service) skipAll(st *stream, floors []dag.Ref) {
	for _, floor := range floors {
		if st.skip(floor) {
			s.Metrics.Count("stream", "gap", 1)
		}
	}
}
