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
	// behind has the containers that need a catch-up pass, and catchingUp says that a goroutine sees to those.
	behind     map[int]bool
	catchingUp bool
	// positions has, by stream, a position up to which all is taken.
	positions map[string]uint64
}

func newStreamReader(ctx context.Context, s *Service, record *control.Pool) *streamReader {
	r := &streamReader{behind: map[int]bool{}, positions: map[string]uint64{}}
	r.init(ctx, s, record, r)
	for container := range r.skipped {
		r.skipped[container] = true
	}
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
		if owned && r.skipped[container] {
			r.behind[container] = true
		}
		r.skipped[container] = !owned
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

// read implements source.
func (r *streamReader) read(name string, count, size int) (page, error) {
	subscriber := r.service.streamSubscriber(r.record, name)
	unread, err := r.service.Streams.ReadUnread(name, subscriber, r.position(name), count, size)
	if err != nil {
		return page{}, err
	}
	var parcels []pool.Parcel
	if r.service.offersGaps() {
		for _, gap := range unread.Gaps {
			parcels = append(parcels, gapParcel(wire.SourceStream, name, streamLane(gap.Lane, name), gap, subscriber.Cursor(gap.Lane)))
		}
	}
	for _, m := range unread.Messages {
		parcels = append(parcels, streamParcel(m))
	}
	settle := func(taken int) bool {
		if taken == len(parcels) { // otherwise the cursors tell the next read which to pass over
			r.setPosition(name, unread.Next)
		}
		return unread.More
	}
	return page{name: name, parcels: parcels, settle: settle}, nil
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
