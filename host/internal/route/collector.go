package route

import (
	"sync"

	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// outputBudget bounds the results that all fan-outs and batches hold at an entry node. It is shared by pool.
	outputBudget = 512 << 20
	// resultAllowance is reserved for each call before any runs, so that small outputs are never dropped.
	resultAllowance = 1 << 10
)

// Collector counts the outputs that one request gathers from many calls. It is safe for concurrent use.
type Collector struct {
	budget     *fair.Limit
	pool, what string
	limit      int64

	mu       sync.Mutex
	size     int64 // of the outputs
	reserved int64 // of the budget
}

// Collect admits a request of so many calls, whose outputs may have limit bytes in all. what names it in
// errors. Release must be called.
func (r *Router) Collect(p *pool.Pool, what string, calls int, limit int64) (*Collector, error) {
	return newCollector(r.outputs, p.Name(), what, calls, limit)
}

func newCollector(budget *fair.Limit, pool, what string, calls int, limit int64) (*Collector, error) {
	c := &Collector{budget: budget, pool: pool, what: what, limit: limit, reserved: int64(calls) * resultAllowance}
	if !budget.TryTake(pool, c.reserved) {
		return nil, wire.Errorf(wire.Overloaded, "%s; try again shortly", c.shortage())
	}
	return c, nil
}

func (c *Collector) shortage() string {
	return "pool " + c.pool + " has its share of the " + wire.Size(outputBudget).String() +
		" that the node holds for the results of fan-outs and batches"
}

// Add counts an output, or gives the error that must take its place. That is never overloaded, which
// would tell the caller that the call did not run.
func (c *Collector) Add(output []byte) error {
	size := int64(len(output))
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.size+size > c.limit {
		return wire.Errorf(wire.TooLarge, "the call ran, but its output was dropped: %s returns %s at most",
			c.what, wire.Size(c.limit))
	}
	if more := size - resultAllowance; more > 0 {
		if !c.budget.TryTake(c.pool, more) {
			return wire.Errorf(wire.TooLarge, "the call ran, but its output was dropped: %s", c.shortage())
		}
		c.reserved += more
	}
	c.size += size
	return nil
}

// Release gives the request's part of the budget back.
func (c *Collector) Release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.budget.Release(c.pool, c.reserved)
	c.reserved = 0
}
