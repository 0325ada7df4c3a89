package pool

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/store"
)

// A shipment has up to this many messages, or ends with the one that reaches this size.
const shipmentCount, shipmentSize = 256, 1 << 20

// Shipment is the oldest of a container's messages for one destination. They stay in
// its outbox until a Carrier has dealt with them, so after a crash it sees them again.
type Shipment struct {
	From      *Pool
	Container int
	To        Destination
	Messages  []Posted
	// Memo is the Carrier's own, for this destination. It commits with each Save, and as messages are taken out.
	Memo []byte

	lane       *lane
	diversions []diversion
	// done counts the messages that the Carrier has dealt with, and refusal is why it can't deliver the next.
	done    int
	refusal *Undeliverable
}

// Carrier deals with a shipment's first messages, and counts them. After an error the lane backs off, and for as long
// as a Failed says.
type Carrier func(context.Context, *Shipment) (int, error)

// Undeliverable is a Carrier's error for a message that can never be delivered. That message, which is the first
// that the Carrier did not count, is parked.
type Undeliverable struct {
	Reason string
	// Rest says that the same goes for those after it.
	Rest bool
}

func (u Undeliverable) Error() string { return u.Reason }

// Save commits the Memo.
func (s *Shipment) Save(ctx context.Context) error {
	c := s.lane.outbox.container
	return s.lane.inTurn(ctx, func() error {
		changes := &store.Batch{}
		changes.Put(c.id.key(partMemo)+s.To.key(), s.Memo)
		return c.save(ctx, changes)
	})
}

// diversion is a topic's messages that one subscriber has yet to be given.
type diversion struct {
	to      Destination
	limit   int64
	parcels []Parcel
}

// Diverted reports whether earlier messages wait for a subscriber. Later ones must then be diverted too, to stay in order.
func (s *Shipment) Diverted(subscriber *control.Pool) bool {
	return s.lane.outbox.waiting(ToSubscriber(subscriber, s.To.Name)).count > 0
}

// Divert puts parcels in a lane of one subscriber's own, in the transaction that takes the shipment out of the
// outbox. So a subscriber that can't be reached holds up neither the others nor the publisher.
func (s *Shipment) Divert(subscriber *control.Pool, parcels []Parcel) {
	to := ToSubscriber(subscriber, s.To.Name)
	s.diversions = append(s.diversions, diversion{to: to, limit: backlogLimit(subscriber.Spec), parcels: parcels})
}
