// Package courier joins plugins to the bus and the streams. It carries what
// containers have sent, and brings subscribed pools their messages.
package courier

import (
	"context"
	"log/slog"
	"sync"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/bus"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/stream"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Config is what a Service stands on.
type Config struct {
	Control control.Group
	Router  *route.Router
	Bus     *bus.Bus
	Streams *stream.Service
	// Record stores events in the journal. It must be set before any container runs.
	Record func(ctx context.Context, pool string, events []wire.Event) (wire.Ingested, error)
	Logger *slog.Logger
}

// Service is one node's courier.
type Service struct {
	Config
	stop  context.CancelFunc
	tasks sync.WaitGroup

	buried   chan struct{} // tells of a new letter for a pool in the node's own list
	settling chan struct{} // a lock on that list
}

// Start starts serving subscriptions.
func Start(config Config) *Service {
	s := &Service{Config: config, buried: make(chan struct{}, 1), settling: make(chan struct{}, 1)}
	answerRequest.Handle(s.Router.Mesh, s.answerHere)
	lettersRequest.Handle(s.Router.Mesh, s.lettersHere)
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.tasks.Go(func() { s.followSubscriptions(ctx) })
	s.tasks.Go(func() { s.keepAdopting(ctx) })
	return s
}

// Close ends the Service's work.
func (s *Service) Close() {
	s.stop()
	s.tasks.Wait()
}

func newParcel(lane string, seq uint64, d abi.Delivery) pool.Parcel {
	return pool.Parcel{Lane: lane, Seq: seq, Callback: abi.Message, ID: d.ID, Key: d.Key, Input: abi.Marshal(&d)}
}

// sender gives the way to one container.
func (s *Service) sender(ctx context.Context, p *pool.Pool, container int) pool.Sender {
	return func(call pool.Call) ([]byte, error) {
		answer, err := s.Router.Call(ctx, p, route.To{Mode: route.DirectID, N: uint64(container)}, call)
		return answer.Output, err
	}
}

func (s *Service) runsProtocol1() bool { return s.Control.Catalog().Protocol() == 1 }
