// Package pool runs calls on containers. Each call is a transaction against an
// overlay of its container's uncommitted writes, and its reply waits at an
// output gate until all that it wrote or read is durable.
package pool

import (
	"context"
	"crypto/rand"
	"log/slog"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// MaxCallIDSize bounds an idempotency key.
const MaxCallIDSize = 256

// Config is what a Runtime stands on, and its limits.
type Config struct {
	Node, Generation uint64
	Control          control.Group
	Groups           *replica.Set
	Engine           *sandbox.Engine
	MailboxSize      int
	IdleTimeout      time.Duration
	InstanceMemory   int64
	Logger           *slog.Logger
}

// Call is a request to a pool.
type Call struct {
	Method, Key string
	// ID is the caller's idempotency key, if any.
	ID    string
	Input []byte
}

// Reply is the answer to a Call. Its Output must not be modified.
type Reply struct {
	Output    []byte
	Container int
	// Replayed marks the stored reply of an earlier run.
	Replayed bool
}

func (c Call) check() error {
	switch {
	case c.Method == "":
		return wire.Errorf(wire.Invalid, "the call names no method")
	case len(c.Method) > abi.MaxNameSize:
		return wire.Errorf(wire.TooLarge, "the method's name has %d bytes; the limit is %d", len(c.Method), abi.MaxNameSize)
	case len(c.Key) > abi.MaxCallKeySize:
		return wire.Errorf(wire.TooLarge, "the key has %d bytes; the limit is %d", len(c.Key), abi.MaxCallKeySize)
	case len(c.ID) > MaxCallIDSize:
		return wire.Errorf(wire.TooLarge, "the Idempotency-Key has %d bytes; the limit is %d", len(c.ID), MaxCallIDSize)
	}
	return nil
}

// Runtime is the pools of one node.
type Runtime struct {
	config    Config
	started   time.Time
	pools     atomic.Pointer[map[string]*Pool]
	residents residents

	callPrefix string
	calls      atomic.Uint64

	stop    chan struct{}
	janitor sync.WaitGroup
}

// New makes a Runtime with no pools. Sync gives it those of the catalog.
func New(config Config) *Runtime {
	r := &Runtime{config: config, started: time.Now(), callPrefix: rand.Text()[:16] + "-", stop: make(chan struct{})}
	r.pools.Store(&map[string]*Pool{})
	r.residents.limit, r.residents.live = config.InstanceMemory, map[*container]struct{}{}
	r.janitor.Go(r.sweep)
	return r
}

// now is a monotonic clock in nanoseconds.
func (r *Runtime) now() int64 { return int64(time.Since(r.started)) }

// newCallID makes the id of a call that came without one. Only the guest ever
// learns it, so no repeat can come and no receipt is kept.
func (r *Runtime) newCallID() string { return r.callPrefix + strconv.FormatUint(r.calls.Add(1), 36) }

// Pool gives a running pool, or a not_found error.
func (r *Runtime) Pool(name string) (*Pool, error) {
	if p := (*r.pools.Load())[name]; p != nil {
		return p, nil
	}
	return nil, control.NoPool(name)
}

// Instances counts the live instances of all pools.
func (r *Runtime) Instances() int { return len(r.residents.list()) }

// Sync makes the running pools match the catalog. Calls go on meanwhile, on the
// old code until the new is compiled. Only one Sync or Close may run at a time.
func (r *Runtime) Sync(ctx context.Context) {
	catalog, old := r.config.Control.Catalog(), *r.pools.Load()
	next := make(map[string]*Pool, len(catalog.Pools))
	for name, record := range catalog.Pools {
		p, code := old[name], catalog.CodeOf(record)
		if p == nil || p.id != record.ID {
			p = newPool(r, record)
		}
		if rel := p.current.Load(); rel == nil || rel.err != nil || rel.pool != record || rel.code != code {
			rel = r.newRelease(ctx, record, code)
			if rel.err != nil {
				r.config.Logger.Error("a pool can't serve", "pool", name, "error", rel.err)
			}
			p.setRelease(rel)
		}
		next[name] = p
	}
	r.pools.Store(&next)
	for name, p := range old {
		if next[name] != p {
			p.close()
		}
	}
}

// Erase deletes the state of a deleted pool from one data group.
func (r *Runtime) Erase(ctx context.Context, id control.PoolID, group uint32) error {
	for {
		more, err := r.config.Groups.Group(group).Propose(ctx, encodeErase(id))
		if err != nil || more != true {
			return err
		}
	}
}

// Close refuses further calls and frees every idle instance. One that is
// running is freed when its callback ends.
func (r *Runtime) Close() {
	close(r.stop)
	r.janitor.Wait()
	for _, p := range *r.pools.Load() {
		p.close()
	}
}
