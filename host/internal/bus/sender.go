package bus

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	frameCount, frameSize = 256, 1 << 20
	receiptTimeout        = 3 * time.Second
	minBackoff            = 50 * time.Millisecond
	maxBackoff            = 5 * time.Second
	// silenceLimit is how long a peer may confirm nothing before publications stop waiting for it.
	// It is long enough for a restart.
	silenceLimit = 10 * time.Second
)

// sender is the one goroutine that sends to a peer, a frame at a time. So sequences
// rise in the order of sending, and messages arrive in the order of the outbox.
type sender struct {
	*Bus
	peer                 uint64
	wake, hurry, receipt chan struct{}
	stored               atomic.Uint64 // the last sequence that the peer has confirmed
	// failingSince is when the first of the attempts began that have failed in a row. It is nil if there are none.
	failingSince atomic.Pointer[time.Time]
}

// silent reports whether the peer counts as one that does not answer.
func (s *sender) silent() bool {
	since := s.failingSince.Load()
	return since != nil && time.Since(*since) >= silenceLimit
}

func (b *Bus) sender(peer uint64) *sender {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := b.senders[peer]
	if s == nil {
		s = &sender{Bus: b, peer: peer, wake: make(chan struct{}, 1), hurry: make(chan struct{}, 1), receipt: make(chan struct{}, 1)}
		if b.senders[peer] = s; b.ctx.Err() == nil {
			b.tasks.Go(s.run)
		}
	}
	return s
}

func (b *Bus) noteReceipt(from, sequence uint64) {
	s := b.sender(from)
	s.stored.Store(sequence)
	signal(s.receipt)
}

// Hurry ends the backoff for every peer.
func (b *Bus) Hurry() {
	for _, peer := range b.Peers() {
		signal(b.sender(peer).hurry)
	}
}

func (s *sender) run() {
	for s.ctx.Err() == nil {
		items, err := s.store.oldest(s.peer, frameCount, frameSize)
		if len(items) == 0 && err == nil {
			s.failingSince.Store(nil) // with nothing to send, its return would go unnoticed
		}
		var pause <-chan time.Time
		wake := s.wake
		if len(items) > 0 && err == nil {
			var backoff time.Duration
			if backoff, err = s.attempt(items); err == nil && backoff == 0 {
				continue
			}
			pause, wake = time.After(backoff), nil
		}
		if err != nil && !errors.Is(err, feed.ErrStopped) {
			s.Logger.Warn("can't send from the outbox", "node", s.peer, "error", err)
		}
		if err != nil {
			pause = time.After(maxBackoff)
		}
		select {
		case <-s.ctx.Done():
		case <-wake:
		case <-s.hurry:
		case <-pause:
		}
	}
}

// attempt sends the oldest items, and gives how long to wait before the next attempt.
func (s *sender) attempt(items []item) (backoff time.Duration, err error) {
	now := s.Writer.Clock.Now()
	if slices.ContainsFunc(items, func(it item) bool { return now.After(it.expires) }) {
		if expired, err := s.expire(items); expired > 0 || err != nil {
			return 0, err
		}
	}
	sequences := make([]uint64, len(items))
	if err := s.Writer.Do(func(t *feed.Turn) error {
		for i := range sequences {
			sequences[i] = s.store.next(t)
		}
		return nil
	}); err != nil {
		return 0, err
	}
	began := time.Now()
	stored := s.transmit(items, sequences)
	if stored > 0 {
		s.failingSince.Store(nil)
	} else {
		s.failingSince.CompareAndSwap(nil, &began)
	}
	err = s.Writer.Do(func(t *feed.Turn) error {
		for _, it := range items[:stored] {
			s.store.remove(t, it, true)
		}
		if head := items[0]; stored == 0 {
			backoff = min(minBackoff<<min(head.attempts, 10), maxBackoff)
			backoff -= rand.N(backoff / 4)
			head.attempts, head.notBefore = head.attempts+1, t.Now.Add(backoff)
			s.store.update(t, head)
		}
		return nil
	})
	return backoff, err
}

// transmit counts the items that the peer has stored.
func (s *sender) transmit(items []item, sequences []uint64) int {
	frame := []byte{frameEnvelopes}
	for i, it := range items {
		frame = seal(s.Key, s.Cluster, s.peer, sequences[i], it.payload).encode(frame)
	}
	if s.Transmit(s.peer, frame) != nil {
		return 0
	}
	for limit := time.After(receiptTimeout); ; {
		select {
		case <-s.receipt:
			if i := slices.Index(sequences, s.stored.Load()); i >= 0 {
				return i + 1
			}
		case <-limit:
			return 0
		case <-s.ctx.Done():
			return 0
		}
	}
}

// expire takes out the items whose time is up, and counts them.
func (s *sender) expire(items []item) (expired int, err error) {
	err = s.Writer.Do(func(t *feed.Turn) error {
		for i, it := range items {
			if !t.Now.After(it.expires) {
				continue
			}
			if err := s.recordExpiry(t, it.message()); err != nil {
				continue // it stays in the outbox, and may yet be delivered
			}
			s.store.remove(t, it, i == expired)
			expired++
		}
		return nil
	})
	return expired, err
}

// recordExpiry leaves what an operator is to see of a message that has expired.
func (s *sender) recordExpiry(t *feed.Turn, m Message) error {
	if m.Kind == Request || m.Kind == Reply {
		return nil // nobody waits for it any more
	}
	// A pool's subscribers have had the message, and its copies can be far too many to keep.
	if m.Kind == Echo && m.user() != userAPI {
		return s.widenGap(t, s.peer, 1)
	}
	err := s.bury(t, Letter{Peer: s.peer, Message: m, Reason: "it expired in the outbox"})
	if err != nil && m.Kind == Echo {
		return s.widenGap(t, s.peer, 1)
	}
	return err
}

// Outbox describes what waits for each peer, with up to limit of its oldest messages.
func (b *Bus) Outbox(limit int) (outboxes []wire.Outbox, err error) {
	outboxes = []wire.Outbox{}
	for _, peer := range b.Peers() {
		used := b.store.usage(peer)
		items, err := b.store.oldest(peer, limit, feed.PageSize)
		if err != nil {
			return nil, err
		}
		outbox := wire.Outbox{To: peer, Count: used.count, Size: used.size}
		for _, it := range items {
			m := it.message()
			spooled := wire.Spooled{ID: m.ID, Topic: m.Topic, Size: len(m.Body), Attempts: it.attempts, Expires: it.expires.UTC()}
			if it.attempts > 0 {
				spooled.NotBefore = it.notBefore.UTC()
			}
			outbox.Messages = append(outbox.Messages, spooled)
		}
		if len(items) > 0 {
			outboxes = append(outboxes, outbox)
		}
	}
	return outboxes, nil
}
