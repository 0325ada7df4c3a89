package route

import (
	"context"
	"errors"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/tracecontext"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A call in the retry queue tries again when the table changes, and besides
// after a pause that grows between these.
const (
	minPause = 5 * time.Millisecond
	maxPause = 250 * time.Millisecond
)

// delivery is one call on its way to one container, wherever that goes.
type delivery struct {
	*Router
	pool      *pool.Pool
	container int
	only      uint64 // the node on which alone it may start, or 0
	call      pool.Call
	patience  time.Duration

	mayHaveRun, gaveUp bool
}

// run tries until there is an answer. sent is an attempt that is already under way, or nil.
func (d *delivery) run(ctx context.Context, sent *attempt) (answer Answer, err error) {
	answer.Container = d.container
	var deadline time.Time
	for pause := minPause; ; pause, sent = min(2*pause, maxPause), nil {
		routes := d.Table.Routes()
		var again bool
		if answer.Node, answer.Reply, again, err = d.try(ctx, sent); !again {
			return answer, d.verdict(err)
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(d.patience)
			if !d.retrying.TryTake(d.pool.Name(), 1) {
				return answer, d.verdict(wire.Errorf(wire.Overloaded,
					"pool %s has its share of the %d calls that may wait for their containers' nodes; try again shortly",
					d.pool.Name(), d.RetryQueue))
			}
			defer d.retrying.Release(d.pool.Name(), 1)
		}
		if d.gaveUp = !time.Now().Before(deadline); d.gaveUp || ctx.Err() != nil {
			return answer, d.verdict(wire.Errorf(wire.Unavailable, "container %d of pool %s found no owner to serve it in time: %v", d.container, d.pool.Name(), err))
		}
		select {
		case <-routes.Replaced:
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// verdict keeps a refusal from saying that nothing happened when an earlier attempt may have.
func (d *delivery) verdict(err error) error {
	if d.mayHaveRun && err != nil {
		if code := wire.CodeOf(err); code == wire.Unavailable || code == wire.Overloaded || code == wire.DiskFull || isGone(d.pool, err) {
			return wire.Errorf(wire.OutcomeUnknown, "the call may have run, and its reply was lost: %v", err)
		}
	}
	return err
}

func (d *delivery) try(ctx context.Context, sent *attempt) (node uint64, reply pool.Reply, again bool, err error) {
	if sent == nil {
		node = d.pool.Owner(d.container).Node
		if err := d.mayStart(ctx, node); err != nil {
			return node, reply, false, err
		}
		if node == d.Node || node == 0 {
			reply, err = d.pool.Call(ctx, d.container, d.call)
			return d.Node, reply, errors.Is(err, pool.ErrMoved) || d.call.ID != "" && d.open(err), err
		}
		if ctx.Err() != nil {
			return node, reply, true, ctx.Err()
		}
		d.identify(&d.call)
		if sent = d.forward(d.pool, d.call, []int{d.container})[0]; sent == nil {
			return node, reply, true, pool.ErrMoved
		}
	}
	reply, err = d.await(ctx, sent)
	return sent.at.Node, reply, d.open(err) || wire.CodeOf(err) == wire.Unavailable, err
}

// open notes an attempt whose outcome is unknown. A repeat under the same id settles it.
func (d *delivery) open(err error) bool {
	unknown := wire.CodeOf(err) == wire.OutcomeUnknown
	d.mayHaveRun = d.mayHaveRun || unknown
	return unknown
}

func (d *delivery) mayStart(ctx context.Context, node uint64) error {
	if d.only != 0 && node != d.only && !d.mayHaveRun {
		return wire.Errorf(wire.Unavailable, "container %d has left node %d; nothing happened", d.container, d.only)
	}
	if node == 0 { // it is not in the table yet, or no longer
		if err := d.Pools.AwaitCurrent(ctx); err != nil {
			return err
		}
		if d.pool.Owner(d.container).Node == 0 {
			return control.NoPool(d.pool.Name())
		}
	}
	return d.Isolated()
}

// attempt is a call that was handed to the link to an owner.
type attempt struct {
	serial   uint64
	at       control.Address
	broken   <-chan struct{}
	response chan response
	err      error // why it never left
}

// forward sends a call to the owner of the first of the containers. It gives an
// attempt for each that has that owner, unless that is this node.
func (r *Router) forward(p *pool.Pool, call pool.Call, containers []int) []*attempt {
	attempts, node := make([]*attempt, len(containers)), p.Owner(containers[0]).Node
	if node == r.Node || node == 0 {
		return attempts
	}
	if call.Trace != "" && r.Mesh.Version(node) < 2 {
		call.Trace = tracecontext.WithoutState(call.Trace)
	}
	runs := generations{entry: uint32(r.Generation), owner: uint32(r.Mesh.Lookup(node).Generation)}
	message := request{generations: runs, pool: p.Name(), poolID: p.ID(), call: call}
	broken := r.Mesh.Broken(node)
	r.sendMu.Lock()
	defer r.sendMu.Unlock()
	r.mu.Lock()
	for i, number := range containers {
		if at := p.Owner(number); at.Node == node {
			r.serial++
			attempts[i] = &attempt{serial: r.serial, at: at, broken: broken, response: make(chan response, 1)}
			r.waiting[r.serial] = attempts[i].response
			message.targets = append(message.targets, target{r.serial, number, at.Epoch})
		}
	}
	r.mu.Unlock()
	if err := r.Mesh.SendFor(p.Name(), node, peer.Calls, message.encode()); err != nil {
		for _, a := range attempts {
			if a != nil {
				a.err = wire.Errorf(wire.Unavailable, "node %d: %v", node, err)
			}
		}
	}
	return attempts
}

func (r *Router) take(serial uint64) chan<- response {
	r.mu.Lock()
	defer r.mu.Unlock()
	waiter := r.waiting[serial]
	delete(r.waiting, serial)
	return waiter
}

// await waits for the response for as long as one can still be expected.
func (d *delivery) await(ctx context.Context, a *attempt) (pool.Reply, error) {
	if a.err != nil {
		d.take(a.serial)
		return pool.Reply{}, a.err
	}
	limit := time.NewTimer(d.RetryTimeout + d.pool.Timeout())
	defer limit.Stop()
	var cause string
	for cause == "" {
		routes := d.Table.Routes()
		if d.pool.Owner(d.container) != a.at {
			cause = "the container moved"
			break
		}
		select {
		case response := <-a.response:
			return response.reply, response.err
		case <-routes.Replaced:
		case <-a.broken:
			cause = "the connection broke"
		case <-limit.C:
			cause, d.patience = "time ran out", 0
		case <-ctx.Done():
			cause = "the caller gave up"
		}
	}
	if d.take(a.serial) == nil {
		response := <-a.response
		return response.reply, response.err
	}
	return pool.Reply{}, wire.Errorf(wire.OutcomeUnknown, "%s before node %d replied", cause, a.at.Node)
}
