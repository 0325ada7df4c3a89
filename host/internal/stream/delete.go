package stream

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Delete erases the messages of a stream that this node, or any that it can reach, has. It returns once they are off
// this node's disk, and the others that answer have stored the deletion. The rest learn of it by comparing digests.
//
// A deletion is a vector: each author's messages up to a Lamport time. So it never takes a message that
// is appended after it, even on a node that has not heard of it.
func (s *Service) Delete(ctx context.Context, name string) error {
	if err := wire.CheckStream(name); err != nil {
		return err
	}
	if !s.upgraded() {
		return wire.Errorf(wire.Conflict, "a stream can't be deleted until all nodes run this release; finish the upgrade first")
	}
	if s.Writer.Store.Space() == store.SpaceNone {
		return wire.Errorf(wire.DiskFull, "the node's disk is too full to record a deletion; free some space")
	}
	heard, err := s.survey(ctx, &pb.StreamInquiry{Names: []string{name}})
	if err != nil {
		return wire.Errorf(wire.Unavailable, "the deletion was cancelled before it began: %v", err)
	}
	doomed, purging := heard.have(name), false
	err = s.changeAll(change{name, func(t *feed.Turn, st *stream) error {
		for author, state := range st.authors {
			doomed[author] = max(doomed[author], state.have)
		}
		if !st.erase(t, doomed) {
			return wire.Errorf(wire.NotFound, "there is no stream %s", name)
		}
		purging = true
		return nil
	}})
	if err != nil {
		return err
	}
	s.broadcast(&pb.StreamPacket{Updates: []*pb.StreamUpdate{{Name: name, Erased: doomed}}})
	for purging && err == nil {
		err = s.changeAll(change{name, func(t *feed.Turn, st *stream) error {
			err := st.purge(t)
			purging = st.record.purging
			return err
		}})
	}
	if err != nil {
		return err
	}
	_, _ = s.survey(ctx, &pb.StreamInquiry{Names: []string{name}}) // the deletion stands, whoever answers
	return nil
}

// erase marks messages as deleted, which hides them from readers at once, and reports whether any was not before.
// It is purge that takes them off the disk.
func (s *stream) erase(t *feed.Turn, upTo vector) (news bool) {
	for author, lamport := range upTo {
		if lamport <= s.authors[author].erased || !s.graph.Erase(author, lamport) {
			continue
		}
		s.editAuthor(author, func(a *authorState) { a.have, a.erased = max(a.have, lamport), lamport })
		news = true
	}
	if !news {
		return false
	}
	erased := vector{}
	for author, state := range s.authors {
		if state.erased > 0 {
			erased[author] = state.erased
		}
	}
	t.Put(s.prefix+partErased, marshal(&pb.StreamVector{Lamports: erased}))
	s.record.deleted, s.record.purging, s.record.purged = true, true, 0
	s.trimSoon(t)
	return true
}

// purge removes some of the deleted messages from the log, if any may be left.
func (s *stream) purge(t *feed.Turn) error {
	if !s.record.purging {
		return nil
	}
	removed, next, err := s.log.Purge(t, s.record.purged, func(e feed.Entry) bool {
		ref := refOf(e)
		return ref.Lamport <= s.authors[ref.Author].erased
	})
	if err != nil {
		return err
	}
	s.unindex(t, removed)
	s.record.purging, s.record.purged = next != 0, next
	return nil
}

func (s *stream) unindex(t *feed.Turn, removed []feed.Entry) {
	for _, e := range removed {
		for _, key := range s.indexKeys(refOf(e)) {
			t.Delete(key)
		}
	}
}
