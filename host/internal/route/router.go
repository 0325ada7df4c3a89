// Package route takes a call from the node where it entered to its containers.
//
// Only the entry node routes. A node that is sent a call for a container that it
// does not own says so and passes nothing on, so stale tables can't make a loop.
package route

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/address"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/tracing"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// maxReroutes bounds a chain of dynamic calls.
	maxReroutes = 8
	// chunksAtOnce is how many neighbourhoods of one fan-out are under way together.
	chunksAtOnce = 8
	// maxFanOutSize bounds the outputs that one fan-out holds.
	maxFanOutSize = 64 << 20
)

// Config is what a Router stands on, and its limits.
type Config struct {
	Node, Generation uint64
	Pools            *pool.Runtime
	Table            *address.Table
	Mesh             *peer.Mesh
	// Isolated returns an error while this node is cut off from a quorum.
	Isolated func() error
	// RetryTimeout and RetryQueue bound how long, and how many, calls wait for an owner.
	RetryTimeout  time.Duration
	RetryQueue    int
	Neighbourhood int
	Tracer        *tracing.Tracer
	// Untimed leaves calls out of the metrics.
	Untimed bool
}

// Router is one node's end of calls, both those that enter here and those sent to it.
type Router struct {
	Config
	retrying *fair.Limit // the retry queue
	outputs  *fair.Limit // the bytes that Collectors hold
	started  time.Time   // against which only the monotonic clock is read

	// sendMu is held from giving attempts their serials until they are queued, which keeps them in order.
	sendMu sync.Mutex
	serial uint64

	mu      sync.Mutex
	waiting map[uint64]chan<- response

	inbound inbound
}

// New makes a Router, which takes the Mesh's Calls lane.
func New(config Config) *Router {
	r := &Router{Config: config, started: time.Now(), waiting: map[uint64]chan<- response{}}
	r.retrying = fair.New(int64(config.RetryQueue))
	r.outputs = fair.New(outputBudget)
	r.inbound.open()
	config.Mesh.OnMessage(peer.Calls, r.receive)
	return r
}

// Answer is the end of a call. Container and Node are set even with an error,
// unless Node is 0.
type Answer struct {
	pool.Reply
	Container int
	Node      uint64
	// FanOut marks a call to many containers. Results has their replies, unless
	// the plugin folded them into Output.
	FanOut  bool
	Results []abi.Reply

	collector *Collector // of Results
}

// Release must follow a call that may have been a fan-out, once its Results are no longer needed.
func (a Answer) Release() {
	if a.collector != nil {
		a.collector.Release()
	}
}

func layoutOf(p *pool.Pool) layout {
	return layout{p.Containers(), func(number int) uint64 { return p.Owner(number).Node }}
}

// Call runs a call wherever it is bound.
func (r *Router) Call(ctx context.Context, p *pool.Pool, to To, call pool.Call) (answer Answer, err error) {
	parent, users := call.Trace, !call.Parcels && !call.Peek
	if call.Trace = ""; r.Tracer != nil && users && !control.IsSystem(p.Name()) {
		var end func(error)
		call.Trace, end = r.Tracer.Start(parent, "call", p.Name(), call.Method[:min(len(call.Method), abi.MaxNameSize)], -1)
		defer func() { end(err) }()
	}
	if users && !r.Untimed {
		began := time.Since(r.started)
		defer func() { p.Calls.Observe(time.Since(r.started)-began, err) }()
	}
	answer, err = r.route(ctx, p, to, call)
	if isGone(p, err) {
		err = r.confirmDeleted(ctx, p)
	}
	return answer, err
}

// isGone reports whether an error says that the pool does not exist. The error may have crossed between nodes as its text.
func isGone(p *pool.Pool, err error) bool {
	return wire.CodeOf(err) == wire.NotFound && err.Error() == control.NoPool(p.Name()).Error()
}

// confirmDeleted gives the error for a call whose pool turned out to be gone. This node may have
// missed that the pool was then made again, in which case the caller must be told to repeat the call.
func (r *Router) confirmDeleted(ctx context.Context, p *pool.Pool) error {
	if err := r.Pools.RefreshPools(ctx, p.Name()); err != nil {
		return err
	}
	if _, err := r.Pools.Pool(p.Name()); err != nil {
		return err
	}
	return wire.Errorf(wire.Unavailable, "pool %s has just been deleted and made again; try again", p.Name())
}

// Retrying counts the calls that wait for their container's node.
func (r *Router) Retrying() int64 { return r.retrying.Total() }

func (r *Router) route(ctx context.Context, p *pool.Pool, to To, call pool.Call) (Answer, error) {
	for range 1 + maxReroutes {
		if err := call.Check(); err != nil {
			return Answer{}, err
		}
		if to.Mode == Local || to.Mode == Physical { // they go by a table that must be right
			if err := r.Pools.AwaitCurrent(ctx); err != nil {
				return Answer{}, err
			}
		}
		s, err := to.resolve(layoutOf(p), r.Node, p.ContainerOf(call.Key))
		if err != nil {
			return Answer{}, err
		}
		if call.Dynamic = to.Mode == Dynamic; s.fanOut {
			return r.fanOut(ctx, p, s, call)
		}
		d := delivery{Router: r, pool: p, container: s.first, only: s.node, call: call, patience: r.RetryTimeout}
		answer, err := d.run(ctx, nil)
		if err != nil || !answer.Rerouted {
			return answer, err
		}
		var next abi.Route
		if err = abi.Unmarshal(answer.Output, &next); err == nil {
			to, err = Parse(next.To)
		}
		if err != nil {
			return answer, wire.Errorf(wire.PluginError, "the plugin named a route that can't be taken: %v", err)
		}
		call.Key = next.Key
	}
	return Answer{}, wire.Errorf(wire.PluginError, "the plugin sent the call on more than %d times", maxReroutes)
}

// fanOut sends one message per neighbourhood. From then on each container's call
// is on its own, and is retried alone.
func (r *Router) fanOut(ctx context.Context, p *pool.Pool, s span, call pool.Call) (Answer, error) {
	collector, err := r.Collect(p, "a fan-out", s.count, maxFanOutSize)
	if err != nil {
		return Answer{}, err
	}
	r.identify(&call)
	results := make([]abi.Reply, s.count)
	var stalled atomic.Bool // one call has waited its full time, so the rest wait no more
	var chunks errgroup.Group
	chunks.SetLimit(chunksAtOnce)
	for _, chunk := range layoutOf(p).neighbourhoods(s, r.Neighbourhood) {
		chunks.Go(func() error {
			var calls sync.WaitGroup
			attempts := r.forward(p, call, chunk)
			for i, number := range chunk {
				calls.Go(func() {
					d := delivery{Router: r, pool: p, container: number, call: call}
					if !stalled.Load() {
						d.patience = r.RetryTimeout
					}
					answer, err := d.run(ctx, attempts[i])
					stalled.CompareAndSwap(false, d.gaveUp)
					if err == nil {
						err = collector.Add(answer.Output)
					}
					results[number-s.first] = describe(answer, err)
				})
			}
			calls.Wait()
			return nil
		})
	}
	_ = chunks.Wait() // errors are in the results
	output, folded, err := p.Aggregate(call, results)
	answer := Answer{Reply: pool.Reply{Output: output}, Node: r.Node, FanOut: true}
	if folded || err != nil {
		collector.Release()
		return answer, err
	}
	answer.Results, answer.collector = results, collector
	return answer, nil
}

func describe(answer Answer, err error) abi.Reply {
	reply := abi.Reply{Container: int64(answer.Container), Node: int64(answer.Node)}
	if err != nil {
		reply.ErrorCode, reply.ErrorMessage = string(wire.CodeOf(err)), err.Error()
	} else {
		reply.Output = answer.Output
	}
	return reply
}

// identify gives a call the id under which it can safely be repeated.
func (r *Router) identify(call *pool.Call) {
	if call.ID == "" {
		call.ID, call.Generated = r.Pools.NewCallID(), true
	}
}
