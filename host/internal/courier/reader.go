package courier

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pool"
)

const (
	// One offer has up to offerCount messages, or ends with the one that reaches offerSize.
	offerCount, offerSize = 256, 1 << 20
	// failuresToWarn is after how many failures in a row a reader is logged as held up.
	failuresToWarn = 10
)

// source is where a reader finds the messages of a pool's subscriptions: the inbox or the streams.
type source interface {
	// read gives the next page of one topic or stream. It has up to count messages, and ends with the one that reaches size.
	read(name string, count, size int) (page, error)
}

// page is the next parcels of one subscription.
type page struct {
	name    string
	parcels []pool.Parcel
	// settle tells the source how many of the first parcels were taken. It reports whether the source has any after the page.
	settle func(taken int) (more bool)
}

// reader offers one pool the messages of one source. It has a goroutine for a container only while there is something
// to offer it, so one that can't be reached holds up no other.
type reader struct {
	service *Service
	source  source
	// record is the pool as it was when the reader was made. Its addresses go out of date.
	record *control.Pool
	ctx    context.Context
	cancel context.CancelFunc

	// mu also guards the fields of the source.
	mu sync.Mutex
	// skipped says, by container, that another node's reader serves it.
	skipped []bool
	// queues has an entry for each container that has a goroutine.
	queues  map[int]*nameQueue
	holdups holdups
}

// nameQueue is the topics or streams that may have something for one container. They take turns.
type nameQueue struct {
	names  []string
	queued map[string]bool
}

func (r *reader) init(ctx context.Context, s *Service, record *control.Pool, from source) {
	r.service, r.record, r.source = s, record, from
	r.ctx, r.cancel = context.WithCancel(ctx)
	r.skipped, r.queues = make([]bool, len(record.Containers)), map[int]*nameQueue{}
}

// stop returns once the reader will start no more goroutines.
func (r *reader) stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cancel()
}

// spawn starts a goroutine that repeats a step until that is done or the reader stops. After a failure it
// pauses. The caller holds mu.
func (r *reader) spawn(step func() (done bool, err error)) {
	if r.ctx.Err() != nil {
		return
	}
	r.service.tasks.Go(func() {
		for failures := 0; r.ctx.Err() == nil; {
			done, err := step()
			if done {
				return
			}
			if err == nil {
				failures = 0
				continue
			}
			failures++
			r.pause(failures, err)
		}
	})
}

func (r *reader) pause(failures int, err error) {
	if failures == failuresToWarn && r.ctx.Err() == nil {
		r.service.Logger.Warn("a subscription is held up", "pool", r.record.Name, "error", err)
	}
	select {
	case <-time.After(pool.Backoff(failures)):
	case <-r.ctx.Done():
	}
}

// enqueue has a topic or stream read, if this reader serves its container.
func (r *reader) enqueue(name string) {
	container := r.record.ContainerOf(name)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.skipped[container] {
		r.holdups.forget(name)
		return
	}
	if r.holdups.pauses(name) {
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

// dequeue gives the next topics or streams of a container. If there are none, its goroutine must end.
func (r *reader) dequeue(container int) []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	q := r.queues[container]
	var names []string
	for len(q.names) > 0 && len(names) < offerCount {
		name := q.names[0]
		q.names = q.names[1:]
		delete(q.queued, name)
		if r.skipped[container] {
			r.holdups.forget(name)
		} else if !r.holdups.pauses(name) {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		delete(r.queues, container)
	}
	return names
}

// serve makes one offer to a container, from as many of its subscriptions as fit.
func (r *reader) serve(container int) (done bool, err error) {
	names := r.dequeue(container)
	if len(names) == 0 {
		return true, nil
	}
	parcels, pages, readErr := r.collect(names)
	taken, err := r.offer(container, parcels)
	rest := names[len(pages):]
	if readErr != nil {
		r.pauseUnreadable(rest[0], readErr)
	}
	// Those that had no turn go first.
	for _, name := range rest {
		r.enqueue(name)
	}
	for _, page := range pages {
		count := slices.Index(taken[:len(page.parcels)], false)
		if count < 0 {
			count = len(page.parcels)
		}
		taken = taken[len(page.parcels):]
		r.settle(page, count, err != nil)
	}
	return false, err
}

// pauseUnreadable has a subscription that can't be read pause like a full one, so that it holds up no other.
func (r *reader) pauseUnreadable(name string, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	time.AfterFunc(r.holdups.noteRefused(name, 0, 0), func() { r.resume(name) })
	if r.holdups.byName[name].refusals == failuresToWarn && r.ctx.Err() == nil {
		r.service.Logger.Warn("a subscription's messages can't be read", "pool", r.record.Name, "name", name, "error", err)
	}
}

// collect reads a page of one subscription after another, until it has enough for an offer.
func (r *reader) collect(names []string) (parcels []pool.Parcel, pages []page, err error) {
	size := 0
	for _, name := range names {
		if len(parcels) >= offerCount || size >= offerSize {
			break
		}
		r.mu.Lock()
		count := min(r.holdups.window(name), offerCount-len(parcels))
		r.mu.Unlock()
		page, err := r.source.read(name, count, offerSize-size)
		if err != nil {
			return parcels, pages, err
		}
		pages = append(pages, page)
		parcels = append(parcels, page.parcels...)
		size += sizeOf(page.parcels)
	}
	return parcels, pages, nil
}

func sizeOf(parcels []pool.Parcel) (size int) {
	for _, parcel := range parcels {
		size += len(parcel.Input)
	}
	return size
}

// offer gives a container parcels, and tells of each whether it was taken. Without an error, one that was not has
// found its subscription's backlog full.
func (r *reader) offer(container int, parcels []pool.Parcel) (taken []bool, err error) {
	taken = make([]bool, len(parcels))
	if len(parcels) == 0 {
		return taken, nil
	}
	p, err := r.service.running(r.record)
	if err != nil {
		return taken, err
	}
	if !r.service.runsProtocol1() {
		return r.service.sender(r.ctx, p, container).EnqueueEach(parcels)
	}
	outputs, err := r.service.offer(r.ctx, p, container, parcels)
	for i := range outputs {
		taken[i] = true
	}
	return taken, err
}

// settle decides when a subscription is read again, after the first parcels of a page were taken.
func (r *reader) settle(page page, taken int, offerFailed bool) {
	more, left := page.settle(taken), page.parcels[taken:]
	r.mu.Lock()
	if len(left) == 0 {
		r.holdups.noteTaken(page.name, taken, more)
	} else if !offerFailed {
		pause := r.holdups.noteRefused(page.name, taken, sizeOf(left))
		time.AfterFunc(pause, func() { r.resume(page.name) })
	}
	r.mu.Unlock()
	if more || len(left) > 0 {
		r.enqueue(page.name)
	}
}

func (r *reader) resume(name string) {
	r.mu.Lock()
	r.holdups.endPause(name)
	r.mu.Unlock()
	r.enqueue(name)
}

// running gives the running pool of a record.
func (s *Service) running(record *control.Pool) (*pool.Pool, error) {
	p, err := s.Router.Pools.Pool(record.Name)
	if err != nil || p.ID() != record.ID {
		return nil, control.NoPool(record.Name)
	}
	return p, nil
}

// cursor gives the last Seq that the container of a key has taken from a lane, as far as this node knows.
func (s *Service) cursor(record *control.Pool, key, lane string) uint64 {
	p, err := s.running(record)
	if err != nil {
		return 0
	}
	return p.Cursor(record.ContainerOf(key), lane)
}

// offersGaps is false under peer protocol 1, whose nodes would take a gap for a message.
func (s *Service) offersGaps() bool { return !s.runsProtocol1() }

// subscribed makes the parcel of a message that a pool has subscribed to.
func subscribed(lane string, seq uint64, d abi.Delivery) pool.Parcel {
	parcel := newParcel(lane, seq, d)
	parcel.Subscription = d.Source + " " + d.Topic
	return parcel
}

// gapParcel makes the parcel that stands for the dropped messages of a topic or stream above a cursor.
func gapParcel(source, name, lane string, gap feed.Gap, cursor uint64) pool.Parcel {
	return pool.Parcel{
		Lane: lane, Seq: gap.Last(), Callback: abi.Message, Key: name,
		Subscription: source + " " + name, Gap: gap.CountAbove(cursor),
	}
}
