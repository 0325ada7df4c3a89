package courier

import (
	"context"
	"sync"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// One offer has up to offerCount messages, or ends with the one that reaches offerSize.
	offerCount, offerSize = 256, 1 << 20
	// failuresToWarn is after how many failures in a row a reader is logged as held up.
	failuresToWarn = 10
)

// reader is what the readers of the inbox and of the streams have in common. Each serves one pool. It has a goroutine
// for a container only while there is something to offer it, so one that can't be reached holds up no other.
type reader struct {
	service *Service
	// record is the pool as it was when the reader was made. Its addresses go out of date.
	record *control.Pool
	ctx    context.Context
	cancel context.CancelFunc
	// mu guards the fields of the reader that embeds this one.
	mu sync.Mutex
}

func (r *reader) init(ctx context.Context, s *Service, record *control.Pool) {
	r.service, r.record = s, record
	r.ctx, r.cancel = context.WithCancel(ctx)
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
			if wire.CodeOf(err) == wire.Overloaded { // the backlog is full, and may have room again at any moment
				failures = 1
			}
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

// offer gives a container parcels. After an error it may have taken some of them.
func (r *reader) offer(container int, parcels []pool.Parcel) error {
	if len(parcels) == 0 {
		return nil
	}
	p, err := r.service.running(r.record)
	if err != nil {
		return err
	}
	_, err = r.service.offer(r.ctx, p, container, parcels)
	return err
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
