package courier

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Carry is the pool.Carrier. Whatever it does for a message, it may do again
// after a crash, so each way of delivering takes a repeat for what it is.
func (s *Service) Carry(ctx context.Context, shipment *pool.Shipment) (int, error) {
	switch shipment.To.Source {
	case wire.SourceContainer:
		return s.toContainer(ctx, shipment)
	case wire.SourceTopic:
		return s.toTopic(ctx, shipment)
	case wire.SourceJournal:
		return s.toJournal(ctx, shipment)
	case wire.SourceStream:
		return s.toStream(ctx, shipment)
	case pool.SourceSubscriber:
		return s.toSubscriber(ctx, shipment)
	case pool.SourceBacklog:
		return s.fromBacklog(ctx, shipment)
	case pool.SourceDead:
		return s.toNodeLetters(shipment)
	}
	return 0, fmt.Errorf("this release knows no destination of the kind %q", shipment.To.Source)
}

// author names a container for good, and origin as users know it.
func author(s *pool.Shipment) string { return fmt.Sprintf("%s/%d", s.From.ID(), s.Container) }
func origin(s *pool.Shipment) string { return fmt.Sprintf("%s/%d", s.From.Name(), s.Container) }

func messageID(s *pool.Shipment, m pool.Posted) string { return fmt.Sprintf("%s/%d", author(s), m.Seq) }

// findPool gives the pool of that name and id, or nil if that one has been deleted.
func (s *Service) findPool(ctx context.Context, name string, id control.PoolID) (*pool.Pool, error) {
	p, err := s.Router.Pools.FindPool(ctx, name)
	if err == nil && p.ID() != id {
		if err := s.Router.Pools.RefreshPools(ctx, name); err != nil { // it may be this node that is behind
			return nil, err
		}
		p, err = s.Router.Pools.Pool(name)
	}
	if wire.CodeOf(err) == wire.NotFound || err == nil && p.ID() != id {
		return nil, nil
	}
	return p, err
}

const reasonDeleted = "the pool was deleted"

func (s *Service) toContainer(ctx context.Context, shipment *pool.Shipment) (int, error) {
	to, parcels := shipment.To, make([]pool.Parcel, len(shipment.Messages))
	for i, m := range shipment.Messages {
		var sent abi.Outgoing
		if err := abi.Unmarshal(m.Payload, &sent); err != nil {
			return 0, err
		}
		parcels[i] = newParcel(pool.LaneContainer+author(shipment), m.Seq, abi.Delivery{
			Source: to.Source, Topic: sent.Topic, ID: messageID(shipment, m), From: origin(shipment), Key: sent.Key, Body: sent.Body,
		})
		parcels[i].Trace = m.Trace
	}
	p, err := s.findPool(ctx, to.Name, to.Pool)
	if err != nil {
		return 0, err
	}
	if p == nil && s.runsProtocol1() {
		if err := s.keepOnNode(to.Name, to.Container, parcels[0], reasonDeleted); err != nil {
			return 0, err
		}
		return 1, nil
	}
	if p == nil {
		return 0, pool.Undeliverable{Reason: reasonDeleted, Rest: true}
	}
	var outputs [][]byte
	switch send := s.sender(ctx, p, to.Container); {
	case shipment.From.Deleted(): // it can't wait for a callback that fails, so the receiver keeps them
		outputs, err = send.Enqueue(parcels)
	case s.runsProtocol1():
		outputs, err = send.DeliverByProtocol1(parcels)
	default:
		outputs, err = send.Deliver(parcels)
	}
	return len(outputs), err
}

// toJournal names each event after its message unless it has an id, so the journal takes it once.
func (s *Service) toJournal(ctx context.Context, shipment *pool.Shipment) (int, error) {
	events := make([]wire.Event, len(shipment.Messages))
	for i, m := range shipment.Messages {
		if err := json.Unmarshal(m.Payload, &events[i]); err != nil {
			return 0, err
		}
		events[i].ID = cmp.Or(events[i].ID, messageID(shipment, m))
	}
	if _, err := s.Record(ctx, shipment.From.Name(), events); err != nil {
		return 0, err
	}
	return len(events), nil
}
