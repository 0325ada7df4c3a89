package pool

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/limits"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// residents is the containers that have a live instance, and the memory that
// all instances hold.
type residents struct {
	limit  int64
	memory atomic.Int64

	mu   sync.Mutex
	live map[*container]struct{}
	// byPool divides memory by the names of pools.
	byPool map[string]int64
}

func (r *residents) charge(pool string, change int64) {
	r.memory.Add(change)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.byPool[pool] += change
	if r.byPool[pool] == 0 {
		delete(r.byPool, pool)
	}
}

// aboveEvenShare reports whether a pool holds more than if all that have instances held the same.
func (r *residents) aboveEvenShare(pool string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.byPool[pool]*int64(len(r.byPool)) > r.memory.Load()
}

func (r *residents) add(c *container) {
	if c.guest.instance == nil { // a native holds no memory
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.live[c] = struct{}{}
}

func (r *residents) remove(c *container) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.live, c)
}

func (r *residents) has(c *container) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, ok := r.live[c]
	return ok
}

// resident is a container and when it was last used, as of one moment.
type resident struct {
	container *container
	lastUsed  int64
}

func (r *residents) list() []resident {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := make([]resident, 0, len(r.live))
	for c := range maps.Keys(r.live) {
		all = append(all, resident{c, c.lastUsed.Load()})
	}
	return all
}

// makeRoom evicts idle instances if memory is at its limit, least recently used first. It begins with the pools that
// hold the most, so that one pool's many containers don't keep taking the instances of another's few. It goes a
// tenth below the limit, so that the next start need not sort again. Permits bound the instances that are not idle.
func (r *residents) makeRoom() {
	if r.memory.Load() < r.limit {
		return
	}
	all := r.leastRecentFirst()
	for _, largeOnly := range []bool{true, false} {
		for _, next := range all {
			if r.memory.Load() < r.limit-r.limit/10 {
				return
			}
			if !largeOnly || r.aboveEvenShare(next.container.pool.name) {
				next.container.evictIfIdle()
			}
		}
	}
}

// ClaimAddressSpace evicts idle instances until the process's limit on address space has room for one more, which
// reserves its whole memory limit. The caller calls mapped once that instance has started, or has failed to.
func (r *Runtime) ClaimAddressSpace(size int64) (mapped func(), err error) {
	mapped, err = limits.ClaimAddressSpace(size)
	shortage, short := errors.AsType[*limits.AddressSpaceError](err)
	if !short {
		return mapped, err
	}
	// An instance that could never fit must not cost the other pools theirs.
	if all := r.residents.leastRecentFirst(); reservedBy(all) >= shortage.Missing {
		for _, next := range all {
			next.container.evictIfIdle()
			mapped, err = limits.ClaimAddressSpace(size)
			if err == nil {
				return mapped, nil
			}
		}
	}
	return nil, wire.Errorf(wire.Overloaded, "there is no room for an instance of %s: %v", wire.Size(size), err)
}

// reservedBy gives the address space that the instances of some containers hold.
func reservedBy(all []resident) (total int64) {
	for _, next := range all {
		if rel := next.container.pool.current.Load(); rel != nil {
			total += int64(rel.pool.Spec.Limits.Memory)
		}
	}
	return total
}

func (r *residents) leastRecentFirst() []resident {
	all := r.list()
	slices.SortFunc(all, func(a, b resident) int { return cmp.Compare(a.lastUsed, b.lastUsed) })
	return all
}

// sweep evicts instances that stayed idle, or that grew past the memory limit.
func (r *Runtime) sweep() {
	ticker := time.NewTicker(min(max(r.config.IdleTimeout/2, time.Millisecond), time.Second))
	defer ticker.Stop()
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-ticker.C:
		}
		for _, next := range r.residents.list() {
			if r.uptime()-next.lastUsed >= int64(r.config.IdleTimeout) {
				next.container.evictIfIdle()
			}
		}
		for _, p := range *r.pools.Load() {
			p.dropSpare()
		}
		r.residents.makeRoom() // what is still busy goes in a later round
	}
}
