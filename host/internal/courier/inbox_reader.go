package courier

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/bus"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// inboxReader offers a pool the messages of its topics in this node's inbox. One goroutine reads the inbox
// once, from its oldest message, and sorts the positions by container.
type inboxReader struct {
	reader
	// sorted is the position up to which that goroutine has come.
	sorted uint64
	// queues has an entry for each container that has a goroutine.
	queues map[int]*positionQueue
	// taken has, by container, a position up to which it has taken all messages and gaps. A node
	// that has no copy of the container's group can't learn that from the cursors.
	taken []atomic.Uint64
}

// positionQueue is what waits for one container.
type positionQueue struct {
	positions []uint64
	// woken says that there may be a new gap.
	woken bool
}

func startInboxReader(ctx context.Context, s *Service, record *control.Pool) *inboxReader {
	r := &inboxReader{queues: map[int]*positionQueue{}, taken: make([]atomic.Uint64, len(record.Containers))}
	r.init(ctx, s, record)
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
	return max(stored, r.taken[r.record.ContainerOf(topic)].Load())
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
	if len(messages) == 0 {
		r.sorted = tip.Last
	}
	for _, m := range messages {
		if m.Kind != bus.Echo && r.subscribesTo(m.Topic) && m.Position > r.cursor(m.Topic) {
			r.enqueue(m.Topic, m.Position)
		}
		r.sorted = m.Position
	}
	return nil
}

// wakeForGaps is for when messages were dropped before they were sorted.
func (r *inboxReader) wakeForGaps() error {
	gaps, err := r.service.Bus.Gaps(r.record.ID.String())
	for _, gap := range gaps {
		r.enqueue(gap.Lane)
	}
	return err
}

// enqueue wakes the container of a topic, and gives it any positions.
func (r *inboxReader) enqueue(topic string, positions ...uint64) {
	container := r.record.ContainerOf(topic)
	r.mu.Lock()
	defer r.mu.Unlock()
	q := r.queues[container]
	if q == nil {
		q = &positionQueue{}
		r.queues[container] = q
		r.spawn(func() (bool, error) { return r.serve(container) })
	}
	// A gap stands for those that are trimmed, so the queue is never longer than the inbox.
	q.removeUpTo(r.service.Bus.Tip().Trimmed)
	q.positions, q.woken = append(q.positions, positions...), true
}

func (q *positionQueue) removeUpTo(position uint64) {
	count, _ := slices.BinarySearch(q.positions, position+1)
	q.positions = q.positions[count:]
}

// peek gives a container's next positions. If it has nothing to do, its goroutine must end.
func (r *inboxReader) peek(container int) (positions []uint64, idle bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	q := r.queues[container]
	if len(q.positions) == 0 && !q.woken {
		delete(r.queues, container)
		return nil, true
	}
	q.woken = false
	return slices.Clone(q.positions[:min(len(q.positions), offerCount)]), false
}

// serve makes one offer to a container.
func (r *inboxReader) serve(container int) (done bool, err error) {
	positions, idle := r.peek(container)
	if idle {
		return true, nil
	}
	last, err := r.offerPage(container, positions)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.queues[container].woken = true
		return false, err
	}
	r.queues[container].removeUpTo(last)
	r.taken[container].Store(max(last, r.taken[container].Load()))
	return false, nil
}

// offerPage offers a container its gaps and the first of some messages. It gives the last position that it covered.
func (r *inboxReader) offerPage(container int, positions []uint64) (last uint64, err error) {
	messages, last, err := r.load(positions)
	if err != nil {
		return 0, err
	}
	// The gaps are read last, so they include every message that was not found.
	parcels, lastDropped, err := r.gapParcels(container)
	if err != nil {
		return 0, err
	}
	for _, m := range messages {
		if m.Position > lastDropped && m.Position > r.cursor(m.Topic) {
			parcels = append(parcels, r.parcelOf(m))
		}
	}
	return max(last, lastDropped), r.offer(container, parcels)
}

// load gives the messages at the first of some positions that are still there, and the last position that it tried.
func (r *inboxReader) load(positions []uint64) (messages []bus.Received, last uint64, err error) {
	for i, size := 0, 0; i < len(positions) && size < offerSize; i++ {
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

// gapParcels gives the gaps that a container has not taken, and the last position that they cover.
func (r *inboxReader) gapParcels(container int) (parcels []pool.Parcel, last uint64, err error) {
	if !r.service.offersGaps() {
		return nil, 0, nil
	}
	gaps, err := r.service.Bus.Gaps(r.record.ID.String())
	for _, gap := range gaps {
		topic := gap.Lane
		if r.record.ContainerOf(topic) != container || !r.subscribesTo(topic) {
			continue
		}
		if cursor := r.cursor(topic); gap.Last() > cursor {
			parcels = append(parcels, gapParcel(wire.SourceTopic, topic, r.service.busLane(topic), gap, cursor))
			last = max(last, gap.Last())
		}
	}
	return parcels, last, err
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
