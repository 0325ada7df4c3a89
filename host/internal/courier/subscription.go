package courier

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// subscriptions has this node's readers, and tells the bus and the streams who still needs their messages.
//
// Every node reads its own inbox for each pool that subscribes to topics. A stream is read by the node that owns
// the subscribing container. The cursors are the containers', so a reader may offer a message any number of times.
type subscriptions struct {
	service *Service
	readers atomic.Pointer[map[control.PoolID]*poolReaders]
}

// poolReaders is the readers for one list of subscriptions of one pool.
type poolReaders struct {
	channels wire.Channels
	inbox    *inboxReader
	streams  *streamReader
}

func (r *poolReaders) stop() {
	r.inbox.stop()
	r.streams.stop()
}

// followSubscriptions keeps the readers in line with the catalog, until ctx ends.
func (s *Service) followSubscriptions(ctx context.Context) {
	all := &subscriptions{service: s}
	all.readers.Store(&map[control.PoolID]*poolReaders{})
	s.Streams.SetSubscriptions(all)
	s.Bus.SetSubscribers(all.ofTopic)
	for ctx.Err() == nil {
		catalog := s.Control.Catalog()
		all.follow(ctx, catalog)
		select {
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
	}
	for _, readers := range *all.readers.Load() {
		readers.stop()
	}
}

func (all *subscriptions) follow(ctx context.Context, catalog *control.Catalog) {
	old, next := *all.readers.Load(), map[control.PoolID]*poolReaders{}
	for _, record := range catalog.Pools {
		channels := record.Spec.Subscribe
		if len(channels) == 0 {
			continue
		}
		readers := old[record.ID]
		if readers == nil || !slices.Equal(readers.channels, channels) {
			readers = &poolReaders{
				channels: channels,
				inbox:    startInboxReader(ctx, all.service, record),
				streams:  newStreamReader(ctx, all.service, record),
			}
		}
		next[record.ID] = readers
	}
	all.readers.Store(&next)
	for id, readers := range old {
		if next[id] != readers {
			readers.stop()
		}
	}
	// This comes after the readers are published, so a stream that grows is either reported to them or found by their pass.
	for _, record := range catalog.Pools {
		if readers := next[record.ID]; readers != nil {
			readers.streams.setOwners(record.Containers)
		}
	}
}

// StreamGrew implements stream.Subscriptions.
func (all *subscriptions) StreamGrew(name string) {
	for _, readers := range *all.readers.Load() {
		if readers.channels.Has(wire.SourceStream, name) {
			readers.streams.enqueue(name)
		}
	}
}

// OfStream implements stream.Subscriptions.
func (all *subscriptions) OfStream(name string) (here feed.Subscribers, elsewhere []string) {
	s := all.service
	here = feed.Subscribers{Complete: s.Router.Pools.Current()}
	catalog := s.Control.Catalog()
	for _, record := range catalog.Pools {
		if !record.Spec.Subscribe.Has(wire.SourceStream, name) {
			continue
		}
		address := record.Containers[record.ContainerOf(name)]
		if catalog.Layout.Groups[address.Group].Involves(s.Router.Node) {
			subscriber := s.streamSubscriber(record, name)
			subscriber.Owned = address.Node == s.Router.Node
			here.List = append(here.List, subscriber)
		} else {
			elsewhere = append(elsewhere, record.ID.String())
		}
	}
	return here, elsewhere
}

// ofTopic gives the pools that are offered a topic's messages from this node's inbox.
func (all *subscriptions) ofTopic(topic string) feed.Subscribers {
	s := all.service
	subscribers := feed.Subscribers{Complete: s.Router.Pools.Current()}
	for _, record := range s.Control.Catalog().Pools {
		if !record.Spec.Subscribe.Has(wire.SourceTopic, topic) {
			continue
		}
		cursor := func(topic string) uint64 { return s.cursor(record, topic, s.busLane(topic)) }
		if readers := (*all.readers.Load())[record.ID]; readers != nil && readers.channels.Has(wire.SourceTopic, topic) {
			cursor = readers.inbox.cursor
		}
		subscribers.List = append(subscribers.List, feed.Subscriber{ID: record.ID.String(), Cursor: cursor})
	}
	return subscribers
}
