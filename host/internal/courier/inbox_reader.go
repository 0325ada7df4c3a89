package courier

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/bus"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// inboxReader offers a pool the messages of its topics in this node's inbox. One goroutine reads the inbox
// once, from its oldest message, and sorts the positions by topic.
type inboxReader struct {
	reader
	// sorted is the position up to which that goroutine has come. Only that one changes it.
	sorted uint64
	// unread has the topics of which the pool may not have taken all messages and gaps up to there.
	unread map[string]*unreadTopic
}

// unreadTopic is what waits of one topic.
type unreadTopic struct {
	positions []uint64
	// taken is a position up to which the pool has taken all messages and gaps. A node that has no copy of the
	// container's group can't learn that from the cursors.
	taken uint64
	// woken says that there may be a new gap.
	woken bool
}

func startInboxReader(ctx context.Context, s *Service, record *control.Pool) *inboxReader {
	r := &inboxReader{unread: map[string]*unreadTopic{}}
	r.init(ctx, s, record, r)
	if record.Spec.Subscribe.HasTopics() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.spawn(func() (bool, error) { return false, r.sortPage() })
	}
	return r
}

func (s *Service) busLane(topic string) string {
	return fmt.Sprintf("%s%d %s", pool.LaneBus, s.Router.Node, topic)
}

// cursor gives a position up to which the pool has taken a topic's messages.
func (r *inboxReader) cursor(topic string) uint64 {
	stored := r.service.cursor(r.record, topic, r.service.busLane(topic))
	r.mu.Lock()
	defer r.mu.Unlock()
	if u := r.unread[topic]; u != nil {
		return max(stored, u.taken)
	}
	return max(stored, r.sorted)
}

func (r *inboxReader) subscribesTo(topic string) bool {
	return r.record.Spec.Subscribe.Has(wire.SourceTopic, topic)
}

// sortPage queues the next messages of the inbox, or waits for some.
func (r *inboxReader) sortPage() error {
	tip := r.service.Bus.Tip()
	if r.sorted >= tip.Last {
		select {
		case <-tip.Grown:
		case <-r.ctx.Done():
		}
		return nil
	}
	messages, err := r.service.Bus.Read(r.sorted, offerCount)
	if err != nil {
		return err
	}
	if len(messages) == 0 || messages[0].Position > r.sorted+1 {
		if err := r.wakeForGaps(); err != nil {
			return err
		}
	}
	last := tip.Last
	for _, m := range messages {
		if m.Kind != bus.Echo && r.subscribesTo(m.Topic) && m.Position > r.cursor(m.Topic) {
			r.wake(m.Topic, m.Position)
		}
		last = m.Position
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sorted = last
	return nil
}

// wakeForGaps is for when messages were dropped before they were sorted.
func (r *inboxReader) wakeForGaps() error {
	gaps, err := r.service.Bus.Gaps(r.record.ID.String())
	for _, gap := range gaps {
		if r.subscribesTo(gap.Lane) {
			r.wake(gap.Lane)
		}
	}
	return err
}

// wake has a topic read, and adds any positions to it.
func (r *inboxReader) wake(topic string, positions ...uint64) {
	trimmed := r.service.Bus.Tip().Trimmed
	r.mu.Lock()
	u := r.unread[topic]
	if u == nil {
		u = &unreadTopic{taken: r.sorted}
		r.unread[topic] = u
	}
	// A gap stands for those that are trimmed, so a topic never has more positions than the inbox.
	u.removeUpTo(trimmed)
	u.positions, u.woken = append(u.positions, positions...), true
	r.mu.Unlock()
	r.enqueue(topic)
}

func (u *unreadTopic) removeUpTo(position uint64) {
	count, _ := slices.BinarySearch(u.positions, position+1)
	u.positions = u.positions[count:]
}

// read implements source.
func (r *inboxReader) read(topic string, count, size int) (page, error) {
	messages, last, err := r.load(r.peek(topic, count), size)
	if err != nil {
		return page{}, err
	}
	// The gap is read last, so it includes every message that was not found.
	gap, err := r.service.Bus.Gap(r.record.ID.String(), topic)
	if err != nil {
		return page{}, err
	}
	var parcels []pool.Parcel
	covered := r.cursor(topic)
	if gap.Last() > covered && r.service.offersGaps() {
		parcels = append(parcels, gapParcel(wire.SourceTopic, topic, r.service.busLane(topic), gap, covered))
		covered = gap.Last()
	}
	for _, m := range messages {
		if m.Position > covered {
			parcels = append(parcels, r.parcelOf(m))
		}
	}
	settle := func(taken int) bool {
		switch taken {
		case len(parcels):
			return r.advance(topic, max(last, covered), true)
		case 0:
			return true
		}
		return r.advance(topic, parcels[taken-1].Seq, false)
	}
	return page{name: topic, parcels: parcels, settle: settle}, nil
}

// peek gives a topic's next positions.
func (r *inboxReader) peek(topic string, count int) []uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	u := r.unread[topic]
	if u == nil {
		return nil
	}
	u.woken = false
	return slices.Clone(u.positions[:min(len(u.positions), count)])
}

// advance notes that a topic is taken up to a position, which may end a page. It reports whether anything is left.
func (r *inboxReader) advance(topic string, position uint64, endsPage bool) (more bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	u := r.unread[topic]
	if u == nil {
		return false
	}
	u.removeUpTo(position)
	u.taken = max(u.taken, position)
	if endsPage && len(u.positions) == 0 && !u.woken {
		delete(r.unread, topic)
		return false
	}
	return true
}

// load gives the messages at the first of some positions that are still there, and the last position that it tried.
func (r *inboxReader) load(positions []uint64, maxSize int) (messages []bus.Received, last uint64, err error) {
	for i, size := 0, 0; i < len(positions) && size < maxSize; i++ {
		m, found, err := r.service.Bus.At(positions[i])
		if err != nil {
			return nil, 0, err
		}
		if found {
			messages = append(messages, m)
			size += len(m.Body)
		}
		last = positions[i]
	}
	return messages, last, nil
}

func (r *inboxReader) parcelOf(m bus.Received) pool.Parcel {
	parcel := subscribed(r.service.busLane(m.Topic), m.Position, abi.Delivery{
		Source: wire.SourceTopic, Topic: m.Topic, ID: m.ID, From: strconv.FormatUint(m.From, 10), Key: m.Topic, Body: m.Body,
	})
	if m.Kind == bus.Request {
		parcel.AskedNode = r.service.Router.Node
	}
	return parcel
}
