package stream

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
)

// Every node keeps what a subscriber has not taken, or else records a gap for it, because the subscriber's container
// may come to any node. A node that does not hold the subscriber's group asks the container's owner for its cursors.
// Until that tells it, it counts everything as not taken.

func (s *Service) splitSubscribers(name string) (here feed.Subscribers, elsewhere []string) {
	subscriptions := s.subscriptions.Load()
	if subscriptions == nil {
		return feed.Subscribers{}, nil
	}
	here, elsewhere = (*subscriptions).OfStream(name)
	if !s.upgraded() { // peer protocol 1 can't tell of cursors
		return here, nil
	}
	return here, elsewhere
}

// subscribersOf gives all of a stream's subscribers, each as far as this node or an answer knows it to be.
func (s *Service) subscribersOf(name string, heard answers) feed.Subscribers {
	here, elsewhere := s.splitSubscribers(name)
	all := feed.Subscribers{Complete: here.Complete}
	for _, local := range here.List {
		told, _ := heard.cursors(name, local.ID)
		cursor := func(author string) uint64 { return max(local.Cursor(author), told[author]) }
		all.List = append(all.List, feed.Subscriber{ID: local.ID, Cursor: cursor})
	}
	for _, id := range elsewhere {
		told, _ := heard.cursors(name, id)
		all.List = append(all.List, feed.Subscriber{ID: id, Cursor: func(author string) uint64 { return told[author] }})
	}
	return all
}

// cursors gives the furthest that any peer knows a subscriber to be, and whether one has told of it.
func (a answers) cursors(name, subscriber string) (furthest vector, told bool) {
	furthest = vector{}
	for _, state := range a[name] {
		if theirs, found := state.Cursors[subscriber]; found {
			furthest.merge(theirs.GetLamports())
			told = true
		}
	}
	return furthest, told
}

// askForCursors learns how far the subscribers on other nodes have taken some streams.
func (s *Service) askForCursors(names []string) (answers, error) {
	wanted := map[string][]string{}
	var asked []string
	for _, name := range names {
		if subscribers := s.subscribersToAskAbout(name); len(subscribers) > 0 {
			wanted[name] = subscribers
			asked = append(asked, name)
		}
	}
	if len(asked) == 0 {
		return nil, nil
	}
	return s.surveyUntil(s.ctx, &pb.StreamInquiry{Names: asked, WithCursors: true}, func(heard answers) bool {
		for name, subscribers := range wanted {
			untold := func(id string) bool {
				_, told := heard.cursors(name, id)
				return !told
			}
			if slices.ContainsFunc(subscribers, untold) {
				return false
			}
		}
		return true
	})
}

// subscribersToAskAbout gives those of a stream whose cursors this node lacks. Once trimming has had to wait, it also
// gives those that it holds and does not own, since the owner may know of messages that it will never offer.
func (s *Service) subscribersToAskAbout(name string) []string {
	here, ids := s.splitSubscribers(name)
	if len(here.List) == 0 || !s.upgraded() {
		return ids
	}
	if r, _ := readRecord(s.Writer.Store, name); r.postponed == 0 { // the trimming reports a failure
		return ids
	}
	for _, subscriber := range here.List {
		if !subscriber.Owned {
			ids = append(ids, subscriber.ID)
		}
	}
	return ids
}

// ownedCursors gives, for each subscriber that this node owns, up to where it needs nothing of each author. Beside what
// it has taken, that covers what is deleted, and what was trimmed here before it subscribed and so left no gap.
func (s *Service) ownedCursors(st *stream) (map[string]*pb.StreamVector, error) {
	here, _ := s.splitSubscribers(st.name)
	all := map[string]*pb.StreamVector{}
	for _, subscriber := range here.List {
		if !subscriber.Owned {
			continue
		}
		cursors := vector{}
		// The gaps are read after the snapshot, so they include all that it shows to be dropped unread.
		for author, state := range st.snapshot().authors {
			gap, err := st.gaps.Get(st.db, subscriber.ID, author)
			if err != nil {
				return nil, err
			}
			cursors[author] = max(subscriber.Cursor(author), state.erased)
			if gap.Last() == 0 {
				cursors[author] = max(cursors[author], state.trimmed.Lamport)
			}
		}
		all[subscriber.ID] = &pb.StreamVector{Lamports: cursors}
	}
	return all, nil
}
