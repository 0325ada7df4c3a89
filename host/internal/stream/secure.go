package stream

import (
	"context"
	"slices"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
)

// Secure waits until messages that this node has are delivered and durable on a number of other nodes too.
func (s *Service) Secure(ctx context.Context, name string, refs []dag.Ref, others int) error {
	if len(refs) == 0 || others == 0 {
		return nil
	}
	st, err := s.cache.acquire(name)
	if err != nil {
		return err
	}
	defer s.cache.release(st)
	secured := func(heard answers) bool {
		holders := 0
		for _, state := range heard[name] {
			if vector(state.Have).covers(refs...) {
				holders++
			}
		}
		return holders >= others
	}
	for {
		if len(st.missing(refs)) > 0 {
			return freedMeanwhile(name)
		}
		heard, err := s.inquire(ctx, []string{name}, secured)
		if err != nil || secured(heard) {
			return err
		}
	}
}

// Fetch waits until this node has messages that were once secured on a number of other nodes, or knows that they
// are gone because their stream was freed. Either way they can then be named as parents.
//
// others must be no more than it was then, however the cluster has grown since. With 0, all peers must answer before
// a message counts as gone.
func (s *Service) Fetch(ctx context.Context, name string, refs []dag.Ref, others int) error {
	if len(refs) == 0 {
		return nil
	}
	st, err := s.cache.acquire(name)
	if err != nil {
		return err
	}
	defer s.cache.release(st)
	for pause := repairDelay; len(st.missing(refs)) > 0; pause = min(2*pause, inquiryTimeout) {
		s.requestRest(st)
		// Among this many peers and this node is one on which the messages were secured.
		peers := len(s.Peers())
		witnesses := max(peers-others, min(peers, 1))
		onTheirWay := func(heard answers) bool { return heard.have(name).covers(refs...) }
		heard, err := s.surveyUntil(ctx, &pb.StreamInquiry{Names: []string{name}}, onTheirWay)
		if err != nil {
			return err
		}
		if s.upgraded() && heard.countFresh(name) >= witnesses {
			if err := s.skipLost(st, refs, heard); err != nil {
				return err
			}
		}
		if len(st.missing(refs)) == 0 {
			break
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}

// skipLost passes over those of some messages of whose author no node that answered has more than this one.
func (s *Service) skipLost(st *stream, refs []dag.Ref, heard answers) error {
	theirs := heard.have(st.name)
	lost := slices.DeleteFunc(st.missing(refs), func(r dag.Ref) bool {
		return theirs[r.Author] > st.syncedAuthor(r.Author).have
	})
	if len(lost) == 0 {
		return nil
	}
	return s.changeAll(change{st.name, func(_ *feed.Turn, st *stream) error {
		for _, r := range lost {
			if !st.graph.HasRoomFor(r.Author) {
				return tooManyAuthors(st.name)
			}
			st.skip(r)
		}
		return nil
	}})
}
