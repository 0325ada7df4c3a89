package bus

import (
	"sync/atomic"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
)

// inboxGaps is the gaps of the inbox's subscribers. Their lanes are topics, and the sequence numbers are positions.
var inboxGaps = feed.Gaps{Prefix: keyGaps}

// SubscribersFunc gives the pools that subscribe to a topic. It must not block.
type SubscribersFunc func(topic string) feed.Subscribers

// inbox is the messages that this node has received.
type inbox struct {
	*feed.Log
	subscribers atomic.Pointer[SubscribersFunc]
}

func openInbox(db store.Reader) (*inbox, error) {
	log, err := feed.Open(db, keyInbox)
	return &inbox{Log: log}, err
}

// SetSubscribers must be called once. Until then the inbox is not trimmed, since nobody could be told of a loss.
func (b *Bus) SetSubscribers(of SubscribersFunc) { b.inbox.subscribers.Store(&of) }

// Gaps gives what was dropped from the inbox before a subscriber had taken it.
func (b *Bus) Gaps(subscriber string) ([]feed.Gap, error) {
	return inboxGaps.Of(b.Writer.Store, subscriber)
}

// Gap is Gaps for one topic. It gives an empty gap if there is none.
func (b *Bus) Gap(subscriber, topic string) (feed.Gap, error) {
	return inboxGaps.Get(b.Writer.Store, subscriber, topic)
}

// trimInbox drops what retention does not keep, in as many turns as it takes, and forgets the gaps that were taken.
func (b *Bus) trimInbox() error {
	of := b.inbox.subscribers.Load()
	if of == nil {
		return nil
	}
	for more := true; more; {
		err := b.Writer.Do(func(t *feed.Turn) (err error) {
			more, err = b.trimStep(t, remember(*of))
			return err
		})
		if err != nil {
			return err
		}
	}
	return b.Writer.Do(func(t *feed.Turn) error {
		_, err := inboxGaps.Prune(t, remember(*of))
		return err
	})
}

func (b *Bus) trimStep(t *feed.Turn, subscribersOf SubscribersFunc) (more bool, err error) {
	result, err := b.inbox.Trim(t, b.Writer.Clock, b.Inbox, func(e feed.Entry) bool {
		topic, offered := offeredOn(e)
		return offered && subscribersOf(topic).Need(topic, e.Position)
	})
	positions := map[string][]uint64{}
	for _, e := range result.Dropped {
		if topic, offered := offeredOn(e); offered {
			positions[topic] = append(positions[topic], e.Position)
		}
	}
	for topic, dropped := range positions {
		if unread := inboxGaps.Record(t, subscribersOf(topic), topic, dropped); unread > 0 {
			b.Metrics.Count("bus", "dropped_unread", unread)
		}
	}
	return result.Stop == feed.Unfinished, err
}

// offeredOn gives an entry's topic, and whether subscribers get the message from this inbox.
func offeredOn(e feed.Entry) (topic string, offered bool) {
	m, err := decodeReceived(e)
	return m.Topic, err == nil && m.Kind != Echo
}

// remember gives a function that asks once for each topic.
func remember(of SubscribersFunc) SubscribersFunc {
	known := map[string]feed.Subscribers{}
	return func(topic string) feed.Subscribers {
		subscribers, asked := known[topic]
		if !asked {
			subscribers = of(topic)
			known[topic] = subscribers
		}
		return subscribers
	}
}
