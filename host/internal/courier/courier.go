// Package courier joins plugins to the bus and the streams. It carries what
// containers have sent, and brings subscribed pools their messages.
package courier

import (
	"context"
	"fmt"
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

// callSize is where parcels are left for another call.
const callSize = 1 << 20

// Config is what a Service stands on.
type Config struct {
	Control control.Group
	Router  *route.Router
	Bus     *bus.Bus
	Streams *stream.Service
	// Record stores events in the journal. It must be set before any container runs.
	Record func(context.Context, []wire.Event) (wire.Ingested, error)
	Logger *slog.Logger
}

// Service is one node's courier.
type Service struct {
	Config
	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// Start starts serving subscriptions.
func Start(config Config) *Service {
	s := &Service{Config: config}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.tasks.Go(func() { s.followSubscriptions(ctx) })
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

func direct(container int) route.To { return route.To{Mode: route.DirectID, N: uint64(container)} }

var errFailed = wire.Errorf(wire.PluginError, "the message callback failed")

// hand gives a container parcels, and gives the output of each that it has dealt with.
// The container decides when one has failed too often, so any error means: try again.
func (s *Service) hand(ctx context.Context, p *pool.Pool, container int, parcels []pool.Parcel) (outputs [][]byte, err error) {
	for len(outputs) < len(parcels) {
		call := pool.Call{Method: abi.Message.String(), Parcels: true}
		for i := len(outputs); i < len(parcels) && len(call.Input) < callSize; i++ {
			call.Input = parcels[i].Append(call.Input)
		}
		answer, err := s.Router.Call(ctx, p, direct(container), call)
		if err != nil {
			return outputs, err
		}
		taken, err := pool.DecodeTaken(answer.Output)
		if outputs = append(outputs, taken.Outputs...); err != nil {
			return outputs, err
		} else if taken.Failed {
			return outputs, errFailed
		}
	}
	return outputs, nil
}

// offer gives a container parcels that its pool has subscribed to, and gives an output for each that it has taken.
func (s *Service) offer(ctx context.Context, p *pool.Pool, container int, parcels []pool.Parcel) (outputs [][]byte, err error) {
	return s.hand(ctx, p, container, parcels)
}

// Retry delivers a dead letter now, and takes it off the list if that succeeds.
func (s *Service) Retry(ctx context.Context, letter bus.Letter) error {
	if letter.Peer != 0 {
		if err := s.Bus.Send(letter.Peer, letter.Message); err != nil {
			return err
		}
		return s.Bus.Discard(letter)
	}
	p, err := s.Router.Pools.FindPool(ctx, letter.Pool)
	if err != nil {
		return err
	}
	parcel, _ := splitLetter(letter.Parcel)
	call, container := parcel.Call(), letter.Container
	if call.ID = "dead letter " + letter.Name(); parcel.Callback == abi.Message { // the pool may have been made anew
		container = p.ContainerOf(parcel.Key)
	}
	if _, err := s.Router.Call(ctx, p, direct(container), call); err != nil {
		return err
	}
	return s.Bus.Discard(letter)
}

// Describe gives a dead letter as the API shows it.
func Describe(letter bus.Letter) wire.DeadLetter {
	out := wire.DeadLetter{
		Name: letter.Name(), ID: letter.ID, To: fmt.Sprint("node ", letter.Peer), Topic: letter.Topic,
		Payload: wire.NewPayload(letter.Body), Reason: letter.Reason, Time: letter.Time,
	}
	if letter.Peer != 0 {
		return out
	}
	var message abi.Delivery
	var timer abi.DueTimer
	// The node encoded these itself.
	if parcel, _ := splitLetter(letter.Parcel); parcel.Callback == abi.Timer {
		_ = abi.Unmarshal(parcel.Input, &timer)
		message.Topic, message.Body = "timer "+timer.Name, timer.Payload
	} else {
		_ = abi.Unmarshal(parcel.Input, &message)
	}
	out.To, out.Topic, out.Payload = fmt.Sprintf("%s/%d", letter.Pool, letter.Container), message.Topic, wire.NewPayload(message.Body)
	return out
}
