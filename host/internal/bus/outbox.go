package bus

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Each outbox is divided among these two users and the pools that publish.
const (
	userAPI     = "the API"
	userReplies = "replies"
)

// user names the one whose share of an outbox a message takes. The id of a pool's message starts with the
// pool's id and a slash, and NewID gives no slash.
func (m Message) user() string {
	if m.Kind == Reply {
		return userReplies
	}
	if pool, _, found := strings.Cut(m.ID, "/"); found {
		return "pool " + pool
	}
	return userAPI
}

// Send returns once a message is in the outbox for a node, or in this node's own inbox.
func (b *Bus) Send(to uint64, m Message) error {
	if m.ID == gapID {
		return wire.Errorf(wire.Conflict, "this dead letter only counts messages that were dropped for node %d, "+
			"so there is nothing to retry; discard it", to)
	}
	return b.send(b.Writer.DoFor, to, b.Expiry, m)
}

// writeFunc makes a change durable, as feed.Writer.DoFor does.
type writeFunc func(ctx context.Context, user string, size int, apply func(*feed.Turn) error) error

func (b *Bus) send(write writeFunc, to uint64, expiry time.Duration, m Message) error {
	size, err := b.check(m)
	if err != nil {
		return err
	}
	if to != b.Node && !slices.Contains(b.Peers(), to) {
		return wire.Errorf(wire.NotFound, "there is no node %d", to)
	}
	return write(b.ctx, m.user(), int(size), func(t *feed.Turn) error {
		part := share{to, m.user()}
		switch {
		case to == b.Node:
			if err := b.accept(t, b.Node, m); err != nil {
				return err
			}
		case b.store.admits(part, size, b.OutboxSize):
			b.enqueue(t, to, expiry, m)
		default:
			return b.refuseFull(part)
		}
		b.Metrics.Count("bus", "sent", 1)
		return nil
	})
}

// Publish sends the messages of one publisher to every node. This node's copies are of the messages'
// own kind, and the others' are an Echo.
//
// If the publisher has its share of the outbox for a node that answers, nothing is sent and the error is
// Overloaded. If that node does not answer, its copies are dropped and counted in its gap letter.
func (b *Bus) Publish(messages ...Message) error { return b.publish(b.Writer.DoFor, messages...) }

func (b *Bus) publish(write writeFunc, messages ...Message) error {
	size, err := b.check(messages...)
	if err != nil || len(messages) == 0 {
		return err
	}
	peers := b.Peers()
	return write(b.ctx, messages[0].user(), int(size)*(1+len(peers)), func(t *feed.Turn) error {
		var admitted, passedOver []uint64
		for _, peer := range peers {
			part := share{peer, messages[0].user()}
			switch {
			case b.store.admits(part, size, b.OutboxSize):
				admitted = append(admitted, peer)
			case b.sender(peer).silent():
				passedOver = append(passedOver, peer)
			default:
				return b.refuseFull(part)
			}
		}
		// The steps that read the store can fail, so they go first, and nothing is sent after a failure.
		for _, m := range messages {
			if err := b.accept(t, b.Node, m); err != nil {
				return err
			}
		}
		for _, peer := range passedOver {
			if err := b.widenGap(t, peer, len(messages)); err != nil {
				return err
			}
		}
		for _, peer := range admitted {
			for _, m := range messages {
				m.Kind = Echo
				b.enqueue(t, peer, b.Expiry, m)
			}
		}
		b.Metrics.Count("bus", "sent", len(messages))
		return nil
	})
}

// check refuses messages that can't be sent, and gives about the room that they take in an outbox.
func (b *Bus) check(messages ...Message) (size int64, err error) {
	for _, m := range messages {
		if len(m.Body) > abi.MaxMessageSize {
			b.Metrics.Refuse("bus", string(errTooLarge))
			return 0, wire.Errorf(wire.TooLarge, "the body has %d bytes; the limit is %s", len(m.Body), wire.Size(abi.MaxMessageSize))
		}
		if err := wire.CheckTopic(m.Topic); err != nil {
			return 0, err
		}
		size += int64(len(m.Body) + len(m.Topic) + len(m.ID) + itemOverhead)
	}
	return size, b.Writer.Room()
}

func (b *Bus) enqueue(t *feed.Turn, peer uint64, expiry time.Duration, m Message) {
	b.store.enqueue(t, item{peer: peer, expires: t.Now.Add(expiry), payload: m.encode(nil)})
	t.Then(func() { signal(b.sender(peer).wake) })
}

func (b *Bus) refuseFull(part share) error {
	b.Metrics.Refuse("bus", "outbox_full")
	used := b.store.usage(part.peer)
	return wire.Errorf(wire.Overloaded, "the outbox for node %d is full for %s, which may hold as much of its %s as stays free; "+
		"%d messages wait in it, and nothing was sent", part.peer, part.user, wire.Size(b.OutboxSize), used.count)
}
