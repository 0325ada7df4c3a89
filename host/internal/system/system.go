// Package system runs the node's own services as containers, so that they are
// replicated, fenced, retried and recovered as plugins are.
package system

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Host is what services stand on.
type Host struct {
	Control control.Group
	Router  *route.Router
	Logger  *slog.Logger
}

// Container is the one container of a system pool, wherever it is.
type Container struct {
	Host
	name    string
	methods map[string]func(*Txn, []byte) (any, error)
	// requests is the calls that this node has under way on behalf of others.
	requests *fair.Limit

	ctx    context.Context
	stop   context.CancelFunc
	tasks  sync.WaitGroup
	stopMu sync.RWMutex // orders Go against stop
}

// Container gives a system pool its code, which is the Methods that follow. All of
// that must happen before the node starts its part in the cluster.
func (h Host) Container(name string) *Container {
	c := &Container{Host: h, name: name, methods: map[string]func(*Txn, []byte) (any, error){}}
	c.requests = fair.New(maxRequests)
	c.ctx, c.stop = context.WithCancel(context.Background())
	h.Router.Pools.Provide(name, c.invoke)
	return c
}

// Close ends the work of Go and WhileOwner, and waits for it.
func (c *Container) Close() {
	c.stopMu.Lock()
	c.stop()
	c.stopMu.Unlock()
	c.tasks.Wait()
}

func (c *Container) invoke(call pool.Call, state store.Overlay) ([]byte, error) {
	run := c.methods[call.Method]
	if run == nil {
		return nil, wire.Errorf(wire.NotFound, "%s has no method %q on node %d", c.name, call.Method, c.Router.Node)
	}
	out, err := Transact(state, c.Router.Pools.Now(), func(t *Txn) (any, error) { return run(t, call.Input) })
	if err != nil {
		return nil, err
	}
	return Marshal(out)
}

// Marshal gives JSON in which text takes no more room than it must.
func Marshal(value any) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return text.Bytes(), err
}

// None is the input or output of a method that has none.
type None struct{}

// Func calls a method on its container's node. It takes effect once, through any
// failover, unless the error is outcome_unknown.
type Func[In, Out any] func(context.Context, In) (Out, error)

// Method adds a method, which runs as a transaction. In and Out cross as JSON.
func Method[In, Out any](c *Container, name string, run func(*Txn, In) (Out, error)) Func[In, Out] {
	c.methods[name] = func(t *Txn, input []byte) (any, error) {
		var in In
		if err := json.Unmarshal(input, &in); err != nil {
			return nil, err
		}
		return run(t, in)
	}
	return func(ctx context.Context, in In) (out Out, err error) {
		call := pool.Call{Method: name}
		if call.Input, err = Marshal(in); err != nil {
			return out, err
		}
		if call.ID, _ = ctx.Value(callID{}).(string); call.ID == "" {
			call.ID, call.Generated = c.Router.Pools.NewCallID(), true
		}
		p, err := c.pool(ctx)
		if err != nil {
			return out, err
		}
		done, err := c.admit(ctx)
		if err != nil {
			return out, err
		}
		defer done()
		answer, err := c.Router.Call(ctx, p, route.To{}, call)
		if err == nil {
			err = json.Unmarshal(answer.Output, &out)
		}
		return out, err
	}
}

type callID struct{}

// WithID gives a context for one Func to run under a caller's idempotency key.
func WithID(ctx context.Context, id string) context.Context {
	return context.WithValue(ctx, callID{}, id)
}

func (c *Container) pool(ctx context.Context) (*pool.Pool, error) {
	if p, err := c.Router.Pools.Pool(c.name); err == nil {
		return p, nil
	}
	if err := c.Control.EnsureSystem(ctx, c.name); wire.CodeOf(err) == wire.OutcomeUnknown {
		return nil, wire.Errorf(wire.Unavailable, "making %s: %v", c.name, err)
	} else if err != nil {
		return nil, err
	}
	return c.Router.Pools.FindPool(ctx, c.name)
}

// Exists reports whether this node knows the container to have been used.
func (c *Container) Exists() bool { return c.Control.Catalog().Pools[c.name] != nil }

// Go runs work until Close.
func (c *Container) Go(work func(context.Context)) {
	c.stopMu.RLock()
	defer c.stopMu.RUnlock()
	if c.ctx.Err() == nil {
		c.tasks.Go(func() { work(c.ctx) })
	}
}

// WhileOwner runs work each time that the container becomes this node's, with a context
// that ends when it leaves. A node can be late to learn that, so work must do no harm
// beside another node's: it changes state only through Funcs.
func (c *Container) WhileOwner(work func(context.Context)) {
	c.Go(func(ctx context.Context) {
		var term control.Address
		resign := func() {}
		for ctx.Err() == nil {
			catalog := c.Control.Catalog()
			if record := catalog.Pools[c.name]; record != nil && record.Containers[0] != term {
				resign()
				if term = record.Containers[0]; term.Node == c.Router.Node {
					resign = c.startTerm(work)
				}
			}
			select {
			case <-catalog.Replaced():
			case <-ctx.Done():
			}
		}
		resign()
	})
}

func (c *Container) startTerm(work func(context.Context)) (resign func()) {
	ctx, cancel := context.WithCancel(c.ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		if c.Retry(ctx, "catching up", func() error { return c.Router.Pools.RefreshPools(ctx, c.name) }) {
			work(ctx)
		}
	}()
	return func() { cancel(); <-done }
}

// Retry runs step, with a backoff, until it succeeds. It reports false if ctx ends first.
func (c *Container) Retry(ctx context.Context, what string, step func() error) bool {
	const worthAWarning = 8
	for failures := 1; ; failures++ {
		err := step()
		if err == nil {
			return true
		}
		if failures == worthAWarning && ctx.Err() == nil {
			c.Logger.Warn("a service is held up", "service", c.name, "step", what, "error", err)
		}
		if !Sleep(ctx, pool.Backoff(failures)) {
			return false
		}
	}
}

// Sleep reports false if ctx ends first.
func Sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(pause):
		return true
	}
}
