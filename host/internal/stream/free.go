package stream

import (
	"time"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
)

const freePause = 10 * time.Second

// freeDue frees the streams that have been empty for a retention, on all nodes.
//
// What is left of an empty stream is all that keeps its deleted and expired messages from being fetched again. So
// it is freed only once every other node has said that it has none of them. While a node is away, nothing is freed.
func (s *Service) freeDue() error {
	for began := s.Writer.Clock.Now(); s.upgraded() && s.ctx.Err() == nil; {
		names, err := s.frees.due(s.Writer.Store, began, maxChanged)
		if err != nil || len(names) == 0 {
			return err
		}
		heard, err := s.survey(s.ctx, &pb.StreamInquiry{Names: names, WithCursors: true})
		if err != nil || !heard.areFrom(s.Peers(), names) {
			return err
		}
		notice := &pb.StreamPacket{}
		err = s.changeEach(names, func(t *feed.Turn, st *stream) error {
			digest := st.record.digest
			freed, err := s.freeIfUnused(t, st, heard)
			if freed {
				notice.Freed = append(notice.Freed, &pb.StreamDigest{Name: st.name, Digest: digest})
			}
			return err
		})
		if err != nil {
			return err
		}
		if len(notice.Freed) > 0 {
			s.broadcast(notice) // a node that misses it passes the stream on again, and frees it in its own time
		}
	}
	return nil
}

// freeIfUnused frees a stream that is due, or else puts that off.
func (s *Service) freeIfUnused(t *feed.Turn, st *stream, heard answers) (freed bool, err error) {
	if st.record.freeAt == 0 || st.record.freeAt > t.Now.UnixMilli() {
		return false, nil // it has changed since it was found due
	}
	subscribers := s.subscribersOf(st.name, heard)
	err = st.pruneGaps(t, subscribers)
	// Until the catalog is current there may be peers that were not asked.
	unused := st.isUnused() && subscribers.Complete && s.Writer.Clock.Proven()
	for _, state := range heard[st.name] {
		unused = unused && !state.InUse
	}
	if !unused {
		st.record.freeAt = st.record.postpone(t.Now)
		return false, err
	}
	s.free(t, st)
	return true, nil
}

// receiveFreed frees the streams that a peer has freed, unless they have changed since.
func (s *Service) receiveFreed(freed []*pb.StreamDigest) error {
	changes := make([]change, len(freed))
	for i, theirs := range freed {
		changes[i] = change{theirs.Name, func(t *feed.Turn, st *stream) error {
			if st.record.exists() && st.record.digest == theirs.Digest && st.isUnused() {
				s.free(t, st)
			}
			return nil
		}}
	}
	return s.changeAll(changes...)
}

func (s *stream) isUnused() bool {
	return s.log.Staged().Count == 0 && s.graph.Orphans() == 0 && !s.record.gaps
}

// free deletes all that is stored of an empty stream.
func (s *Service) free(t *feed.Turn, st *stream) {
	s.totals.update(t, func() {
		s.totals.lamportFloor = max(s.totals.lamportFloor, st.graph.Clock())
		s.totals.positionFloor = max(s.totals.positionFloor, st.log.Staged().Last)
	})
	for author := range st.authors {
		t.Delete(st.prefix + partAuthor + author)
	}
	t.Delete(st.prefix + partErased)
	st.log.Free(t)
	st.graph, st.authors, st.record = dag.New(limits), map[string]authorState{}, record{}
	t.Then(func() {
		st.mu.Lock()
		defer st.mu.Unlock()
		st.synced = map[string]authorState{}
	})
	s.Metrics.Count("stream", "freed", 1)
}
