package courier

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/bus"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/stream"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const pageCount = 256

// subscription is a pool's to one of this node's logs. The cursors are the containers',
// so it always starts from the oldest message and passes over those that they have taken.
type subscription struct {
	pool string
	id   control.PoolID
	tip  func() *feed.Tip
	// read gives the parcels of a page past a position, and the page's last position.
	read func(after uint64) ([]pool.Parcel, uint64, error)
	// answer, if set, is given each parcel's output.
	answer func(pool.Parcel, []byte)
}

// followSubscriptions keeps a goroutine on each that this node serves: every pool's to
// its inbox, and those to streams whose container it owns.
func (s *Service) followSubscriptions(ctx context.Context) {
	running := map[string]context.CancelFunc{}
	for ctx.Err() == nil {
		catalog, directory, wanted := s.Control.Catalog(), s.Streams.Directory(), map[string]subscription{}
		for _, record := range catalog.Pools {
			if record.Spec.Subscribe.HasTopics() {
				wanted[fmt.Sprintf("%s %q", record.ID, record.Spec.Subscribe)] = s.toInbox(record)
			}
			for name, stream := range directory.Streams {
				if record.Spec.Subscribe.Has(wire.SourceStream, name) && record.Containers[record.ContainerOf(name)].Node == s.Router.Node {
					wanted[fmt.Sprintf("%s %s", record.ID, name)] = toStream(record, stream)
				}
			}
		}
		for key, stop := range running {
			if _, still := wanted[key]; !still {
				stop()
				delete(running, key)
			}
		}
		for key, sub := range wanted {
			if running[key] == nil {
				subCtx, stop := context.WithCancel(ctx)
				running[key] = stop
				s.tasks.Go(func() { s.serve(subCtx, sub) })
			}
		}
		select {
		case <-catalog.Replaced():
		case <-directory.Grown:
		case <-ctx.Done():
		}
	}
}

func (s *Service) toInbox(record *control.Pool) subscription {
	sub := subscription{pool: record.Name, id: record.ID, tip: s.Bus.Tip}
	sub.read = func(after uint64) (parcels []pool.Parcel, last uint64, err error) {
		messages, err := s.Bus.Read(after, pageCount)
		for _, m := range messages {
			if last = m.Position; m.Kind != bus.Echo && record.Spec.Subscribe.Has(wire.SourceTopic, m.Topic) {
				parcels = append(parcels, newParcel(fmt.Sprintf("%s%d %s", pool.LaneBus, s.Router.Node, m.Topic), m.Position, abi.Delivery{
					Source: wire.SourceTopic, Topic: m.Topic, ID: m.ID, From: strconv.FormatUint(m.From, 10), Key: m.Topic, Body: m.Body,
				}))
			}
		}
		return parcels, last, err
	}
	sub.answer = func(parcel pool.Parcel, output []byte) {
		if err := s.Bus.Answer(parcel.ID, output); err != nil && wire.CodeOf(err) != wire.NotFound {
			s.Logger.Warn("a pool's reply to a request was not sent", "pool", record.Name, "error", err)
		}
	}
	return sub
}

func toStream(record *control.Pool, from *stream.Stream) subscription {
	return subscription{pool: record.Name, id: record.ID, tip: from.Tip, read: func(after uint64) (parcels []pool.Parcel, last uint64, err error) {
		messages, err := from.Read(after, pageCount)
		for i := 0; i < len(messages) && err == nil; i++ {
			m := messages[i]
			last, parcels = m.Position, append(parcels, newParcel(pool.LaneStream+m.Author+" "+from.Name, m.Lamport, abi.Delivery{
				Source: wire.SourceStream, Topic: from.Name, ID: m.ID.String(), From: cmp.Or(m.Origin, m.Author), Key: from.Name, Body: m.Body,
			}))
		}
		return parcels, last, err
	}}
}

func (s *Service) serve(ctx context.Context, sub subscription) {
	for after, failures := uint64(0), 0; ctx.Err() == nil; {
		tip := sub.tip()
		var pause <-chan time.Time
		if after < tip.Last {
			parcels, last, err := sub.read(after)
			progress := false
			if err == nil {
				progress, err = s.deliver(ctx, sub, parcels)
			}
			if progress || err == nil {
				failures = 0
			}
			if err == nil {
				after = cmp.Or(last, tip.Last)
				continue
			}
			if failures++; failures == 10 && ctx.Err() == nil {
				s.Logger.Warn("a subscription is held up", "pool", sub.pool, "error", err)
			}
			pause, tip = time.After(pool.Backoff(failures)), &feed.Tip{}
		}
		select {
		case <-tip.Grown:
		case <-pause:
		case <-ctx.Done():
		}
	}
}

// deliver hands each container its parcels. A failing message holds up only those for its own container.
func (s *Service) deliver(ctx context.Context, sub subscription, parcels []pool.Parcel) (progress bool, err error) {
	p, err := s.Router.Pools.Pool(sub.pool)
	if err != nil || p.ID() != sub.id {
		return false, control.NoPool(sub.pool)
	}
	due := map[int][]pool.Parcel{}
	for _, parcel := range parcels {
		if container := p.ContainerOf(parcel.Key); parcel.Seq > p.Cursor(container, parcel.Lane) {
			due[container] = append(due[container], parcel)
		}
	}
	for container, parcels := range due {
		outputs, failure := s.offer(ctx, p, container, parcels)
		for i, output := range outputs {
			if len(output) > 0 && sub.answer != nil {
				sub.answer(parcels[i], output)
			}
		}
		progress, err = progress || len(outputs) > 0, cmp.Or(err, failure)
	}
	return progress, err
}
