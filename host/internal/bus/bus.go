// Package bus carries signed messages between nodes, with no quorum. A message
// waits in the sender's outbox until its peer has stored it, and arrives in order, once.
package bus

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/fair"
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
	inbox *inbox
	dead  deadLetters
	// requests counts those that wait for a reply, by node and topic.
	requests *fair.Limit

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
	b.dead = deadLetters{count: fair.New(maxLetters), size: fair.New(maxLettersSize)}
	b.requests = fair.New(maxWaiting)
	if b.store, err = OpenMeshStore(b.Writer.Store); err != nil {
		return nil, err
	}
	b.inbox, err = openInbox(b.Writer.Store)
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
		err := b.trimInbox()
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

// Ask sends a request and waits for the reply of the node that was asked.
func (b *Bus) Ask(ctx context.Context, to uint64, m Message, timeout time.Duration) (Message, error) {
	// A dead node or a stuck subscriber holds its requests until they time out, and must leave room for the others.
	user := fmt.Sprint(to, " ", m.Topic)
	if !b.requests.TryTake(user, 1) {
		b.Metrics.Refuse("bus", "requests_full")
		return Message{}, wire.Errorf(wire.Overloaded, "requests to node %d on this topic have their share of the %d "+
			"that may wait for replies; nothing was sent", to, maxWaiting)
	}
	defer b.requests.Release(user, 1)

	m.Kind = Request
	w := waiter{to, make(chan Message, 1)}
	b.mu.Lock()
	b.waiting[m.ID] = w
	b.mu.Unlock()
	defer func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.waiting, m.ID)
	}()
	if err := b.send(b.Writer.DoFor, to, timeout, m); err != nil {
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
	reply := Message{ID: NewID(), Kind: Reply, Topic: found[0].Topic, Answers: id, Body: body}
	return b.send(b.Writer.DoFor, found[0].From, MaxTimeout, reply)
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
