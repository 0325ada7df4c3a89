package courier

import (
	"context"
	"maps"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/stream"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxPositions bounds the streams in which a reader remembers its place. It finds that in others by the cursors.
const maxPositions = 4096

// streamReader offers a pool's containers on this node the messages of their streams. It is told which streams
// grow, and looks through all of them only when this node becomes the owner of a container.
type streamReader struct {
	reader
	owned []bool // by container
	// behind has the containers that need a catch-up pass, and catchingUp says that a goroutine sees to those.
	behind     map[int]bool
	catchingUp bool
	// queues has an entry for each container that has a goroutine.
	queues map[int]*nameQueue
	// positions has, by stream, a position up to which all is taken.
	positions map[string]uint64
}

// nameQueue is the streams that may have something for one container. They take turns.
type nameQueue struct {
	names  []string
	queued map[string]bool
}

func newStreamReader(ctx context.Context, s *Service, record *control.Pool) *streamReader {
	r := &streamReader{
		owned: make([]bool, len(record.Containers)), behind: map[int]bool{},
		queues: map[int]*nameQueue{}, positions: map[string]uint64{},
	}
	r.init(ctx, s, record)
	return r
}

func streamLane(author, name string) string { return pool.LaneStream + author + " " + name }

// streamSubscriber gives a pool as a subscriber of one stream.
func (s *Service) streamSubscriber(record *control.Pool, name string) feed.Subscriber {
	cursor := func(author string) uint64 { return s.cursor(record, name, streamLane(author, name)) }
	return feed.Subscriber{ID: record.ID.String(), Cursor: cursor}
}

// setOwners starts a catch-up pass for the containers that have come to this node.
func (r *streamReader) setOwners(addresses []control.Address) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for container, address := range addresses {
		owned := address.Node == r.service.Router.Node
		if owned && !r.owned[container] {
			r.behind[container] = true
		}
		r.owned[container] = owned
	}
	if len(r.behind) > 0 && !r.catchingUp {
		r.catchingUp = true
		r.spawn(r.catchUp)
	}
}

// catchUp makes one pass for the containers that are behind.
func (r *streamReader) catchUp() (done bool, err error) {
	r.mu.Lock()
	containers := r.behind
	r.behind = map[int]bool{}
	r.catchingUp = len(containers) > 0
	r.mu.Unlock()
	if len(containers) == 0 {
		return true, nil
	}
	if err := r.findUnread(containers); err != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		maps.Copy(r.behind, containers)
		return false, err
	}
	return false, nil
}

// findUnread queues the streams of which some containers have not taken everything.
func (r *streamReader) findUnread(containers map[int]bool) error {
	s, channels := r.service, r.record.Spec.Subscribe
	visit := func(name string) error {
		if !channels.Has(wire.SourceStream, name) || !containers[r.record.ContainerOf(name)] {
			return r.ctx.Err()
		}
		page, err := s.Streams.ReadUnread(name, s.streamSubscriber(r.record, name), 0, 1, 1)
		if err != nil {
			return err
		}
		if len(page.Messages)+len(page.Gaps) > 0 || page.More {
			r.enqueue(name)
		}
		return r.ctx.Err()
	}
	for _, prefix := range channels.StreamPrefixes() {
		// Before the pool runs, its cursors read as 0 and every stream would be queued.
		if err := s.Router.Pools.AwaitCurrent(r.ctx); err != nil {
			return err
		}
		if _, err := s.running(r.record); err != nil {
			return err
		}
		if err := s.Streams.Walk(prefix, visit); err != nil {
			return err
		}
	}
	return nil
}

// enqueue has a stream read, if its container is on this node.
func (r *streamReader) enqueue(name string) {
	container := r.record.ContainerOf(name)
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.owned[container] {
		return
	}
	q := r.queues[container]
	if q == nil {
		q = &nameQueue{queued: map[string]bool{}}
		r.queues[container] = q
		r.spawn(func() (bool, error) { return r.serve(container) })
	}
	if !q.queued[name] {
		q.queued[name] = true
		q.names = append(q.names, name)
	}
}

// dequeue gives the next streams of a container. If there are none, its goroutine must end.
func (r *streamReader) dequeue(container int) []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	q := r.queues[container]
	if len(q.names) == 0 || !r.owned[container] {
		delete(r.queues, container)
		return nil
	}
	count := min(len(q.names), offerCount)
	names := q.names[:count:count]
	q.names = q.names[count:]
	for _, name := range names {
		delete(q.queued, name)
	}
	return names
}

// serve makes one offer to a container, from as many of its streams as fit.
func (r *streamReader) serve(container int) (done bool, err error) {
	names := r.dequeue(container)
	if len(names) == 0 {
		return true, nil
	}
	parcels, pages, readErr := r.collect(names)
	err = r.offer(container, parcels)
	// The streams that had no turn go first. One that can't be read goes last, so that it holds up no other.
	rest := names[len(pages):]
	if readErr != nil {
		rest = append(rest[1:], rest[0])
	}
	for _, name := range rest {
		r.enqueue(name)
	}
	for i, page := range pages {
		if err == nil {
			r.setPosition(names[i], page.Next)
		}
		if err != nil || page.More {
			r.enqueue(names[i])
		}
	}
	if err != nil {
		return false, err
	}
	return false, readErr
}

// collect reads a page of one stream after another, until it has enough for an offer.
func (r *streamReader) collect(names []string) (parcels []pool.Parcel, pages []stream.Unread, err error) {
	size := 0
	for _, name := range names {
		if len(parcels) >= offerCount || size >= offerSize {
			break
		}
		subscriber := r.service.streamSubscriber(r.record, name)
		page, err := r.service.Streams.ReadUnread(name, subscriber, r.position(name), offerCount-len(parcels), offerSize-size)
		if err != nil {
			return parcels, pages, err
		}
		pages = append(pages, page)
		if r.service.offersGaps() {
			for _, gap := range page.Gaps {
				parcels = append(parcels, gapParcel(wire.SourceStream, name, streamLane(gap.Lane, name), gap, subscriber.Cursor(gap.Lane)))
			}
		}
		for _, m := range page.Messages {
			parcels = append(parcels, streamParcel(m))
			size += len(m.Body)
		}
	}
	return parcels, pages, nil
}

func streamParcel(m stream.Delivered) pool.Parcel {
	from := m.Origin
	if from == "" {
		from = m.Author
	}
	return subscribed(streamLane(m.Author, m.Stream), m.Lamport, abi.Delivery{
		Source: wire.SourceStream, Topic: m.Stream, ID: m.ID.String(), From: from, Key: m.Stream, Body: m.Body,
	})
}

func (r *streamReader) position(name string) uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.positions[name]
}

func (r *streamReader) setPosition(name string, position uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.positions) >= maxPositions {
		clear(r.positions)
	}
	r.positions[name] = position
}
