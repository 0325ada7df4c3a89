package pool

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A shipment has up to this many messages, or ends with the one that reaches this size.
const shipmentCount, shipmentSize = 256, 1 << 20

// Posted is a committed message of a container. Seq rises over all that it ever sends.
type Posted struct {
	Seq uint64
	// Payload is an abi.Outgoing for a container, the body for a topic or a stream,
	// and a Parcel followed by the reason for a dead letter.
	Payload []byte
	Trace   string
}

// Shipment is the oldest of a container's messages for one destination. They stay in
// its outbox until a Carrier has dealt with them, so after a crash it sees them again.
type Shipment struct {
	From      *Pool
	Container int
	To        Destination
	Messages  []Posted
	// Memo is the Carrier's own, for this destination. It commits with each Save, and as messages are taken out.
	Memo []byte

	c      *container
	ledger *ledger // through which it was read
}

// Carrier deals with a shipment's first messages, and counts them.
type Carrier func(context.Context, *Shipment) (int, error)

// Undeliverable is a Carrier's error for a message that can never be delivered. That message, which is the first
// that the Carrier did not count, is parked.
type Undeliverable struct{ Reason string }

func (u Undeliverable) Error() string { return u.Reason }

// Save commits the Memo.
func (s *Shipment) Save(ctx context.Context) error {
	return s.c.chore(ctx, func(p post) error {
		// The container may have been away since the shipment was read, and its memo be another's.
		if s.c.ledger != s.ledger {
			return ErrMoved
		}
		p.changes.Put(s.c.id.key(partMemo)+s.To.key(), s.Memo)
		return nil
	})
}

// chore edits the outbox in the container's turn, with no guest. It returns once all
// that it wrote or read is durable, and the node is known to be the owner.
func (c *container) chore(ctx context.Context, edit func(post) error) error {
	return c.inTurn(ctx, func() error {
		p := newPost(c.id, c.ledger.reader(), &store.Batch{})
		if err := edit(p); err != nil || p.changes.Len() == 0 {
			return err
		}
		return c.commit(p.changes).err
	})
}

// inTurn does a chore in the container's turn, and waits until its writes are committed.
func (c *container) inTurn(ctx context.Context, work func() error) error {
	// A turn may claim the container again, which sets its chores going anew. On a stopping node they would never end.
	if ctx.Err() != nil {
		return wire.Errorf(wire.Unavailable, "the work was cancelled before it ran: %v", ctx.Err())
	}
	if err := c.enter(ctx); err != nil {
		return err
	}
	var held gate
	err := c.openLedger(ctx)
	if err == nil {
		err = work()
		held = c.ledger.append(nil)
	}
	if c.leave(); err != nil {
		return err
	}
	return held.wait(ctx)
}

// abandoned reports whether an error means that the container's chores are no longer this node's.
func (c *container) abandoned(err error) bool {
	return err != nil && (c.pool.current.Load() == nil || errors.Is(err, ErrMoved) && c.pool.Owner(c.number).Node != c.pool.runtime.config.Node)
}

// pause waits out a backoff, and reports false if the node stops first.
func (c *container) pause(what string, failures int, err error) bool {
	r := c.pool.runtime
	if failures == maxAttempts && wire.CodeOf(err) != wire.PluginError {
		r.config.Logger.Warn("a container's "+what+" are held up", "pool", c.pool.name, "container", c.number, "error", err)
	}
	select {
	case <-r.ctx.Done():
		return false
	case <-time.After(Backoff(failures)):
		return true
	}
}

// ship makes sure that a goroutine works on one destination's messages.
func (c *container) ship(destination string) {
	c.choresMu.Lock()
	defer c.choresMu.Unlock()
	if c.shipping == nil {
		c.shipping = map[string]bool{}
	}
	_, running := c.shipping[destination]
	if c.shipping[destination] = true; !running {
		c.pool.runtime.spawn(func() { c.keepShipping(destination) })
	}
}

// again reports whether messages were posted since it last did. If not, the goroutine must end.
func (c *container) again(destination string) bool {
	c.choresMu.Lock()
	defer c.choresMu.Unlock()
	posted := c.shipping[destination]
	if c.shipping[destination] = false; !posted {
		delete(c.shipping, destination)
	}
	return posted
}

func (c *container) keepShipping(destination string) {
	r := c.pool.runtime
	s := &Shipment{From: c.pool, Container: c.number, To: decodeDestination(destination), c: c}
	for c.again(destination) {
		for done, failures := 0, 0; ; {
			next, err := c.exchange(r.ctx, s, done)
			if err == nil {
				if s, done = next, 0; len(s.Messages) == 0 {
					break
				}
				done, err = (*r.carrier.Load())(r.ctx, s)
			}
			if done > 0 || err == nil {
				failures = 0
			}
			if err != nil {
				if failures++; c.abandoned(err) || !c.pause("messages", failures, err) {
					break
				}
			}
		}
	}
}

// exchange takes the first messages of a shipment out of the outbox, and gives the next.
func (c *container) exchange(ctx context.Context, last *Shipment, done int) (*Shipment, error) {
	next := &Shipment{From: c.pool, Container: c.number, To: last.To, c: c}
	key := func(part string) string { return c.id.key(part) + last.To.key() }
	return next, c.chore(ctx, func(p post) error {
		next.ledger = c.ledger
		shipped, _, err := p.state.Get(key(partShipped))
		for _, m := range last.Messages[:done] {
			// This can be a repeat, and another node may have owned the container meanwhile.
			if number := feed.Number(m.Seq); err == nil && number > string(shipped) {
				shipped = []byte(number)
				p.changes.Delete(key(partOutbox) + number)
				p.changes.Put(key(partShipped), shipped)
				if last.Memo != nil {
					p.changes.Put(key(partMemo), last.Memo)
				}
				err = p.count(func(t *tally) error {
					t.waiting, t.waitingSize = t.waiting-1, t.waitingSize-uint64(len(m.Payload))
					return nil
				})
			}
		}
		if err == nil {
			next.Memo, _, err = p.state.Get(key(partMemo))
		}
		// Starting past what has gone saves walking over the store's marks of deletion.
		prefix, size := key(partOutbox), 0
		return cmp.Or(err, p.state.Scan(prefix+string(shipped), store.PrefixEnd(prefix), func(item store.Item) bool {
			d := codec.Decoder{Rest: item.Value}
			trace := string(d.Bytes())
			next.Messages = append(next.Messages, Posted{binary.BigEndian.Uint64([]byte(item.Key[len(prefix):])), d.Rest, trace})
			size += len(item.Value)
			return len(next.Messages) < shipmentCount && size < shipmentSize
		}))
	})
}
