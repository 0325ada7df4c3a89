package route

import (
	"context"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// inboundBudget bounds the calls from other nodes that are under way, each
	// counted as its message and callOverhead. It is shared by pool.
	inboundBudget = 512 << 20
	callOverhead  = 16 << 10
	// maxIdleWorkers is how many goroutines, with their grown stacks, wait for another call.
	maxIdleWorkers = 128
	// tableWait is how long a call waits for this node to learn that it is the owner.
	tableWait = time.Second
)

// inbound is the calls that other nodes have sent here.
type inbound struct {
	ctx     context.Context
	cancel  context.CancelFunc
	jobs    chan func()
	idle    chan struct{} // a token per idle worker
	running sync.WaitGroup
	budget  *fair.Limit

	mu     sync.Mutex
	closed bool
	// latest has the last attempt of each call, so that a repeat never overtakes it.
	latest map[callName]chan struct{}
	// reached has the last attempt that was taken from each entry node.
	reached map[uint64]position
}

type callName struct {
	id        string
	container int
	pool      string
	poolID    control.PoolID
}

func (in *inbound) open() {
	in.ctx, in.cancel = context.WithCancel(context.Background())
	in.jobs, in.idle, in.latest = make(chan func()), make(chan struct{}, maxIdleWorkers), map[callName]chan struct{}{}
	in.reached = map[uint64]position{}
	in.budget = fair.New(inboundBudget)
}

// start runs a call on a worker, after any earlier attempt of it. It refuses an attempt that is out of order.
func (in *inbound) start(from uint64, runs generations, serial uint64, name callName, size int64, run func()) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	at := position{generation: runs.entry, serial: serial}
	if !runs.fromProtocol1() && !in.reached[from].precedes(at) {
		return errOvertaken
	}
	in.reached[from] = at
	if in.closed {
		return replica.ErrStopped
	}
	if !in.budget.TryTake(name.pool, size) {
		return wire.Errorf(wire.Overloaded,
			"pool %s has its share of the %s of calls that its container's node takes from others; try again shortly",
			name.pool, wire.Size(inboundBudget))
	}
	earlier, done := in.latest[name], make(chan struct{})
	in.latest[name] = done
	in.running.Add(1)
	job := func() {
		defer in.running.Done()
		if earlier != nil {
			<-earlier
		}
		run()
		close(done)
		in.budget.Release(name.pool, size)
		in.mu.Lock()
		defer in.mu.Unlock()
		if in.latest[name] == done {
			delete(in.latest, name)
		}
	}
	select {
	case in.jobs <- job:
	default:
		go in.work(job)
	}
	return nil
}

func (in *inbound) work(job func()) {
	for {
		job()
		select {
		case in.idle <- struct{}{}:
		default:
			return
		}
		select {
		case job = <-in.jobs:
			<-in.idle
		case <-in.ctx.Done():
			return
		}
	}
}

// Close refuses further calls from other nodes, and waits for those under way until ctx ends.
func (r *Router) Close(ctx context.Context) {
	in := &r.inbound
	in.mu.Lock()
	in.closed = true
	in.mu.Unlock()
	go func() {
		in.running.Wait()
		in.cancel()
	}()
	select {
	case <-in.ctx.Done():
	case <-ctx.Done():
		in.cancel()
	}
}

func (r *Router) receive(from uint64, message []byte) error {
	if message[0] == kindResponse {
		answer, err := decodeResponse(message)
		if err == nil && answer.generations.entry == uint32(r.Generation) {
			if waiter := r.take(answer.serial); waiter != nil {
				waiter <- answer
			}
		}
		return err
	}
	q, err := decodeRequest(message)
	if err != nil {
		return err
	}
	arrived := time.Now()
	for _, t := range q.targets {
		respond := func(reply pool.Reply, err error) {
			// If even the queue of replies is full, the entry node's own time limit ends the call.
			_ = r.Mesh.SendOrHold(q.pool, from, peer.Calls, response{q.generations, t.serial, reply, err}.encode())
		}
		if !q.generations.fromProtocol1() && q.generations.owner < uint32(r.Generation) {
			respond(pool.Reply{}, errOvertaken)
			continue
		}
		name := callName{q.call.ID, t.container, q.pool, q.poolID}
		size := int64(len(message)/len(q.targets) + callOverhead)
		if err := r.inbound.start(from, q.generations, t.serial, name, size, func() { respond(r.serve(q, t, arrived)) }); err != nil {
			respond(pool.Reply{}, err)
		}
	}
	return nil
}

func (r *Router) serve(q request, t target, arrived time.Time) (pool.Reply, error) {
	ctx := r.inbound.ctx
	p, err := r.Pools.FindPool(ctx, q.pool)
	if err != nil {
		return pool.Reply{}, err
	}
	if p.ID() != q.poolID || t.container >= p.Containers() {
		return pool.Reply{}, pool.ErrMoved
	}
	if p.Owner(t.container).Epoch != t.epoch && !r.awaitEpoch(ctx, p, t) {
		return pool.Reply{}, pool.ErrMoved
	}
	q.call.NotAfter = arrived.Add(r.RetryTimeout + p.Timeout())
	q.call.Epoch = t.epoch
	return p.Call(ctx, t.container, q.call)
}

// awaitEpoch reports whether the table comes to show the epoch that the sender saw.
// A call from an earlier one may have been held up for longer than its receipt lasts.
func (r *Router) awaitEpoch(ctx context.Context, p *pool.Pool, t target) bool {
	ctx, cancel := context.WithTimeout(ctx, tableWait)
	defer cancel()
	for {
		routes := r.Table.Routes()
		if epoch := p.Owner(t.container).Epoch; epoch >= t.epoch || ctx.Err() != nil {
			return epoch == t.epoch
		}
		select {
		case <-routes.Replaced:
		case <-ctx.Done():
		}
	}
}
