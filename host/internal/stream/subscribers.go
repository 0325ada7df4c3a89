package stream

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
)

// Every node keeps what a subscriber has not taken, or else records a gap for it, because the subscriber's container
// may come to any node. A node that does not hold the subscriber's group asks the others for its cursors. Until one
// tells it, it counts everything as not taken.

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

// subscribersOf gives all of a stream's subscribers. Those on other nodes are as far as any answer says.
func (s *Service) subscribersOf(name string, heard answers) feed.Subscribers {
	subscribers, elsewhere := s.splitSubscribers(name)
	for _, id := range elsewhere {
		cursors, _ := heard.cursors(name, id)
		subscribers.List = append(subscribers.List, feed.Subscriber{ID: id, Cursor: func(author string) uint64 { return cursors[author] }})
	}
	return subscribers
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
		if _, elsewhere := s.splitSubscribers(name); len(elsewhere) > 0 {
			wanted[name] = elsewhere
			asked = append(asked, name)
		}
	}
	if len(asked) == 0 {
		return nil, nil
	}
	return s.surveyUntil(s.ctx, asked, func(heard answers) bool {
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

// addCursors tells a peer how far this node's subscribers have taken the authors of a state.
func (s *Service) addCursors(state *pb.StreamState) {
	here, _ := s.splitSubscribers(state.Name)
	state.Cursors = map[string]*pb.StreamVector{}
	for _, subscriber := range here.List {
		cursors := vector{}
		for author := range state.Have {
			cursors[author] = subscriber.Cursor(author)
		}
		state.Cursors[subscriber.ID] = &pb.StreamVector{Lamports: cursors}
	}
}
