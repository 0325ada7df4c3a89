package courier

import (
	"context"
	"time"

	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// answerRequest has a node reply to a request in its inbox. The asker takes a reply only from the node that it asked.
const answerRequest = peer.Request[answer, struct{}]("answer")

// answerPatience is how long a subscription waits for another node to take a reply.
const answerPatience = 2 * time.Second

type answer struct {
	ID   string
	Body []byte
}

// offer gives a container parcels that its pool has subscribed to, and gives an output for each that it has taken.
// They go into its backlog, unless the cluster runs peer protocol 1, which has none.
func (s *Service) offer(ctx context.Context, p *pool.Pool, container int, parcels []pool.Parcel) (outputs [][]byte, err error) {
	send := s.sender(ctx, p, container)
	if !s.runsProtocol1() {
		return send.Enqueue(parcels)
	}
	outputs, err = send.DeliverByProtocol1(parcels)
	s.answerRequests(ctx, parcels, outputs)
	return outputs, err
}

func parcelsOf(shipment *pool.Shipment) (parcels []pool.Parcel, err error) {
	for _, m := range shipment.Messages {
		parcel, err := pool.UnmarshalParcel(m.Payload)
		if err != nil {
			return nil, err
		}
		parcels = append(parcels, parcel)
	}
	return parcels, nil
}

// fromBacklog gives a container what waits in its backlog.
func (s *Service) fromBacklog(ctx context.Context, shipment *pool.Shipment) (int, error) {
	parcels, err := parcelsOf(shipment)
	if err != nil {
		return 0, err
	}
	outputs, err := s.sender(ctx, shipment.From, shipment.Container).Deliver(parcels)
	s.answerRequests(ctx, parcels, outputs)
	return len(outputs), err
}

// answerRequests sends the outputs of the parcels that were requests. A reply that is lost leaves its asker with outcome_unknown.
func (s *Service) answerRequests(ctx context.Context, parcels []pool.Parcel, outputs [][]byte) {
	for i, output := range outputs {
		node := parcels[i].AskedNode
		if node == 0 || len(output) == 0 || node != s.Router.Node && !s.Router.Mesh.Linked(node) {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, answerPatience)
		_, err := answerRequest.Ask(ctx, s.Router.Mesh, node, answer{ID: parcels[i].ID, Body: output})
		cancel()
		if err != nil && wire.CodeOf(err) != wire.NotFound {
			s.Logger.Warn("a pool's reply to a request was not sent", "node", node, "error", err)
		}
	}
}

func (s *Service) answerHere(_ context.Context, _ peer.Identity, a answer) (struct{}, error) {
	return struct{}{}, s.Bus.Answer(a.ID, a.Body)
}
