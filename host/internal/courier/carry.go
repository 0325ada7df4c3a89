package courier

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/bus"
	"github.com/meshhost/meshhost/host/internal/codec"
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
	}
	for i, m := range shipment.Messages {
		parcel, reason := splitLetter(m.Payload)
		if err := s.bury(shipment.From.Name(), shipment.Container, parcel, reason); err != nil {
			return i, err
		}
	}
	return len(shipment.Messages), nil
}

func splitLetter(payload []byte) (parcel pool.Parcel, reason string) {
	d := &codec.Decoder{Rest: payload}
	parcel = pool.DecodeParcel(d)
	return parcel, string(d.Rest)
}

func (s *Service) bury(name string, container int, parcel pool.Parcel, reason string) error {
	return s.Bus.Bury(bus.Letter{Message: bus.Message{ID: parcel.ID}, Pool: name, Container: container, Parcel: parcel.Append(nil), Reason: reason})
}

// author names a container for good, and origin as users know it.
func author(s *pool.Shipment) string { return fmt.Sprintf("%s/%d", s.From.ID(), s.Container) }
func origin(s *pool.Shipment) string { return fmt.Sprintf("%s/%d", s.From.Name(), s.Container) }

func messageID(s *pool.Shipment, m pool.Posted) string { return fmt.Sprintf("%s/%d", author(s), m.Seq) }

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
	p, err := s.Router.Pools.FindPool(ctx, to.Name)
	if err == nil && p.ID() != to.Pool {
		if err := s.Router.Pools.Refresh(ctx); err != nil { // it may be this node that is behind
			return 0, err
		}
		p, err = s.Router.Pools.Pool(to.Name)
	}
	if wire.CodeOf(err) == wire.NotFound || err == nil && p.ID() != to.Pool {
		return 1, s.bury(to.Name, to.Container, parcels[0], "the pool was deleted")
	} else if err != nil {
		return 0, err
	}
	outputs, err := s.hand(ctx, p, to.Container, parcels)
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
	if _, err := s.Record(ctx, events); err != nil {
		return 0, err
	}
	return len(events), nil
}

// toTopic hands subscribed pools the messages itself, so that they don't hang on this node's inbox.
func (s *Service) toTopic(ctx context.Context, shipment *pool.Shipment) (int, error) {
	topic, done := shipment.To.Name, len(shipment.Messages)
	var parcels []pool.Parcel
	var copies []bus.Message
	for _, m := range shipment.Messages {
		id := messageID(shipment, m)
		copies = append(copies, bus.Message{ID: id, Kind: bus.Echo, Topic: topic, Body: m.Payload})
		parcels = append(parcels, newParcel(pool.LaneTopic+author(shipment)+" "+topic, m.Seq, abi.Delivery{
			Source: wire.SourceTopic, Topic: topic, ID: id, From: origin(shipment), Key: topic, Body: m.Payload,
		}))
		parcels[len(parcels)-1].Trace = m.Trace
	}
	var failures []error
	for name, record := range s.Control.Catalog().Pools {
		if !record.Spec.Subscribe.Has(wire.SourceTopic, topic) {
			continue
		}
		var outputs [][]byte
		p, err := s.Router.Pools.FindPool(ctx, name)
		if err == nil {
			outputs, err = s.hand(ctx, p, p.ContainerOf(topic), parcels)
		}
		done, failures = min(done, len(outputs)), append(failures, err)
	}
	if done > 0 {
		if err := s.Bus.Publish(copies[:done]...); err != nil {
			return 0, err
		}
	}
	return done, errors.Join(failures...)
}
