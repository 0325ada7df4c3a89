package courier

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/bus"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// subscriberPatience is how long a topic waits for one subscriber's backlog, before it goes on without it.
const subscriberPatience = time.Second

// subscriberOffer is how far one subscriber has taken a shipment.
type subscriberOffer struct {
	record *control.Pool
	taken  int
	err    error
}

// toTopic gives subscribed pools the messages itself, so that they don't hang on this node's inbox.
func (s *Service) toTopic(ctx context.Context, shipment *pool.Shipment) (int, error) {
	topic := shipment.To.Name
	var parcels []pool.Parcel
	var copies []bus.Message
	for _, m := range shipment.Messages {
		id := messageID(shipment, m)
		copies = append(copies, bus.Message{ID: id, Kind: bus.Echo, Topic: topic, Body: m.Payload})
		parcel := newParcel(pool.LaneTopic+author(shipment)+" "+topic, m.Seq, abi.Delivery{
			Source: wire.SourceTopic, Topic: topic, ID: id, From: origin(shipment), Key: topic, Body: m.Payload,
		})
		parcel.Trace, parcel.Subscription = m.Trace, wire.SourceTopic+" "+topic
		parcels = append(parcels, parcel)
	}
	// Peer protocol 1 has no lanes for single subscribers, so under it all go at the pace of the slowest.
	canDivert, done := !s.runsProtocol1(), len(parcels)
	var failures error
	for _, o := range s.offerToAll(ctx, shipment, parcels, canDivert) {
		if o.taken < len(parcels) && canDivert {
			shipment.Divert(o.record, parcels[o.taken:])
		} else {
			done, failures = min(done, o.taken), errors.Join(failures, o.err)
		}
	}
	if done > 0 {
		if err := s.Bus.Publish(copies[:done]...); err != nil {
			return 0, err
		}
	}
	return done, failures
}

func (s *Service) offerToAll(ctx context.Context, shipment *pool.Shipment, parcels []pool.Parcel, impatient bool) (offers []*subscriberOffer) {
	if impatient {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, subscriberPatience)
		defer cancel()
	}
	topic := shipment.To.Name
	var offering sync.WaitGroup
	for _, record := range s.Control.Catalog().Pools {
		if !record.Spec.Subscribe.Has(wire.SourceTopic, topic) {
			continue
		}
		o := &subscriberOffer{record: record}
		offers = append(offers, o)
		if !shipment.Diverted(record) {
			offering.Go(func() { o.taken, o.err = s.offerTo(ctx, record.Name, record.ID, record.ContainerOf(topic), parcels) })
		}
	}
	offering.Wait()
	return offers
}

// offerTo counts the parcels that a subscriber has taken. One that has been deleted is owed none.
func (s *Service) offerTo(ctx context.Context, name string, id control.PoolID, container int, parcels []pool.Parcel) (int, error) {
	p, err := s.findPool(ctx, name, id)
	if err != nil {
		return 0, err
	}
	if p == nil {
		return len(parcels), nil
	}
	outputs, err := s.offer(ctx, p, container, parcels)
	return len(outputs), err
}

// toSubscriber carries what toTopic has diverted.
func (s *Service) toSubscriber(ctx context.Context, shipment *pool.Shipment) (int, error) {
	parcels, err := parcelsOf(shipment)
	if err != nil {
		return 0, err
	}
	return s.offerTo(ctx, shipment.To.PoolName(), shipment.To.Pool, shipment.To.Container, parcels)
}
