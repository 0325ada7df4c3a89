// Package bus carries signed messages between nodes, with no quorum. A message
// waits in the sender's outbox until its peer has stored it, and arrives in order, once.
package bus

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// MaxTimeout bounds the wait for a reply, and maxWaiting the requests that wait.
	MaxTimeout = 5 * time.Minute
	maxWaiting = 4096
)

// Config is what a Bus stands on, and its limits.
type Config struct {
	Node    uint64
	Cluster string
	Key     ed25519.PrivateKey
	Writer  *feed.Writer
	// Peers lists the other nodes, and KeyOf gives one's key.
	Peers func() []uint64
	KeyOf func(node uint64) ed25519.PublicKey
	// Transmit passes a frame to a peer's Receive, or loses it.
	Transmit func(to uint64, frame []byte) error

	Inbox feed.Retention
	// OutboxSize bounds what waits for one peer, and Expiry how long.
	OutboxSize int64
	Expiry     time.Duration

	Metrics *metrics.Set
	Logger  *slog.Logger
}

// Bus is one node's end.
type Bus struct {
	Config
	store *MeshStore
	inbox *feed.Log
	dead  deadLetters

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup

	mu      sync.Mutex
	senders map[uint64]*sender
	waiting map[string]waiter // by the id of their request
}

type waiter struct {
	peer  uint64
	reply chan Message
}

// Open resumes sending what the outbox holds.
func Open(config Config) (b *Bus, err error) {
	b = &Bus{Config: config, senders: map[uint64]*sender{}, waiting: map[string]waiter{}}
	if b.store, err = OpenMeshStore(b.Writer.Store); err != nil {
		return nil, err
	}
	b.inbox, err = feed.Open(b.Writer.Store, keyInbox)
	if err := cmp.Or(err, b.countDead()); err != nil {
		return nil, err
	}
	b.ctx, b.stop = context.WithCancel(context.Background())
	for _, peer := range slices.Collect(maps.Keys(b.store.outboxes)) {
		b.sender(peer)
	}
	b.tasks.Go(b.tidy)
	return b, nil
}

// Close ends the Bus's work.
func (b *Bus) Close() {
	b.mu.Lock()
	b.stop()
	b.mu.Unlock()
	b.tasks.Wait()
}

func (b *Bus) tidy() {
	for ticker, round := time.NewTicker(time.Second), 1; ; round++ {
		select {
		case <-b.ctx.Done():
			ticker.Stop()
			return
		case <-ticker.C:
		}
		err := b.inbox.Trim(b.Writer, b.Inbox, func(*feed.Turn, feed.Entry) {})
		if err == nil && round%600 == 0 {
			err = b.sweepDead()
		}
		if err != nil && !errors.Is(err, feed.ErrStopped) {
			b.Logger.Warn("can't trim the bus's inbox and dead letters", "error", err)
		}
	}
}

// NewID makes a message's id.
func NewID() string { return rand.Text() }

// Send returns once a message is in the outbox for a node, or in this node's own inbox.
func (b *Bus) Send(to uint64, m Message) error { return b.spool([]uint64{to}, b.Expiry, m) }

// Publish sends messages to every node, or to none. This node's copies are of the
// messages' own kind, and the others' are an Echo.
func (b *Bus) Publish(messages ...Message) error {
	return b.spool(append(b.Peers(), b.Node), b.Expiry, messages...)
}

func (b *Bus) check(nodes []uint64, messages []Message) (size int64, err error) {
	for _, m := range messages {
		if len(m.Body) > abi.MaxMessageSize {
			b.Metrics.Refuse("bus", string(errTooLarge))
			return 0, wire.Errorf(wire.TooLarge, "the body has %d bytes; the limit is %s", len(m.Body), wire.Size(abi.MaxMessageSize))
		}
		size, err = size+int64(len(m.Body)+len(m.Topic)+len(m.ID)+itemOverhead), cmp.Or(err, wire.CheckTopic(m.Topic))
	}
	if len(nodes) == 1 && nodes[0] != b.Node && !slices.Contains(b.Peers(), nodes[0]) {
		return 0, wire.Errorf(wire.NotFound, "there is no node %d", nodes[0])
	}
	return size, cmp.Or(err, b.Writer.Room())
}

func (b *Bus) spool(nodes []uint64, expiry time.Duration, messages ...Message) error {
	size, err := b.check(nodes, messages)
	if err != nil {
		return err
	}
	return b.Writer.Do(func(t *feed.Turn) error {
		for _, peer := range nodes {
			// An empty outbox takes anything, or a small limit would refuse some messages for good.
			if used := b.store.usage(peer); used.count > 0 && used.size+size > b.OutboxSize {
				b.Metrics.Refuse("bus", "outbox_full")
				return wire.Errorf(wire.Overloaded, "the outbox for node %d is full, with %d messages in %s; nothing was sent", peer, used.count, wire.Size(b.OutboxSize))
			}
		}
		// Only this node's own copies can fail, so they go first, and then nothing is sent after a failure.
		if slices.Contains(nodes, b.Node) {
			for _, m := range messages {
				if err := b.accept(t, b.Node, m); err != nil {
					return err
				}
			}
		}
		for _, peer := range nodes {
			if peer == b.Node {
				continue
			}
			for _, m := range messages {
				if len(nodes) > 1 {
					m.Kind = Echo
				}
				b.store.enqueue(t, item{peer: peer, expires: t.Now.Add(expiry), payload: m.encode(nil)})
				t.Then(func() { signal(b.sender(peer).wake) })
			}
		}
		b.Metrics.Count("bus", "sent", len(messages))
		return nil
	})
}

// Ask sends a request and waits for the reply of the node that was asked.
func (b *Bus) Ask(ctx context.Context, to uint64, m Message, timeout time.Duration) (Message, error) {
	m.Kind = Request
	w := waiter{to, make(chan Message, 1)}
	b.mu.Lock()
	b.waiting[m.ID] = w
	crowd := len(b.waiting)
	b.mu.Unlock()
	defer func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.waiting, m.ID)
	}()
	if crowd > maxWaiting {
		return Message{}, wire.Errorf(wire.Overloaded, "%d requests are already waiting for replies", maxWaiting)
	}
	if err := b.spool([]uint64{to}, timeout, m); err != nil {
		return Message{}, err
	}
	select {
	case reply := <-w.reply:
		return reply, nil
	case <-time.After(timeout):
	case <-ctx.Done():
	}
	return Message{}, wire.Errorf(wire.OutcomeUnknown, "node %d did not reply to request %s in %s", to, m.ID, timeout)
}

// Answer replies to a request in this node's inbox.
func (b *Bus) Answer(id string, body []byte) error {
	position, err := b.Position(id)
	if err != nil {
		return err
	}
	found, err := b.Read(position-1, 1)
	if err != nil {
		return err
	} else if len(found) == 0 || found[0].ID != id || found[0].Kind != Request {
		return wire.Errorf(wire.NotFound, "message %s is no request, or is past retention", id)
	}
	return b.spool([]uint64{found[0].From}, MaxTimeout, Message{ID: NewID(), Kind: Reply, Topic: found[0].Topic, Answers: id, Body: body})
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
