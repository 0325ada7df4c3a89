package pool

import (
	"context"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
)

// Both limits are shared by pool.
const (
	// maxWakes is how many containers run their due callbacks unasked at one time.
	maxWakes = 16
	// maxClaims is how many are claimed at one time. Their claims share Raft entries.
	maxClaims = 128
	// slowClaim is how long a claim counts towards that. One whose group has no quorum goes on for as long
	// as the outage, and must not keep the containers of other groups waiting.
	slowClaim = 5 * time.Second
)

// followAddresses starts what a change of the catalog asks of each pool's containers on this node. It waits for none of that.
func (r *Runtime) followAddresses(before, after *control.Catalog) {
	grown := after.Joined() > before.Joined()
	for name, record := range after.Pools {
		old := before.Pools[name]
		if old != nil && old.ID != record.ID {
			old = nil
		}
		if old != record {
			r.spawnFor(record, func(p *Pool) { p.resumeArrivals(old, record) })
		}
		if old != nil && (old != record || grown) {
			r.spawnFor(record, func(p *Pool) { p.tend(old, record, grown) })
		}
	}
}

// spawnFor runs work in the background once a pool is loaded, unless it is deleted by then.
func (r *Runtime) spawnFor(record *control.Pool, work func(*Pool)) {
	r.spawn(func() {
		if err := r.awaitLoads(r.ctx, record.Name); err != nil {
			return // the runtime has stopped
		}
		p, err := r.Pool(record.Name)
		if err == nil && p.id == record.ID {
			work(p)
		}
	})
}

// resumeArrivals resumes the containers that have become this node's. old is nil for a new pool.
func (p *Pool) resumeArrivals(old, record *control.Pool) {
	r := p.runtime
	var claims sync.WaitGroup
	defer claims.Wait()
	for number, at := range record.Containers {
		if at.Node != r.config.Node || old != nil && old.Containers[number] == at {
			continue
		}
		if err := r.claims.Take(r.ctx, p.name, 1); err != nil {
			return // the runtime has stopped
		}
		claims.Go(func() {
			counted, stopCounting := context.WithTimeout(r.ctx, slowClaim)
			defer stopCounting()
			context.AfterFunc(counted, func() { r.claims.Release(p.name, 1) })
			p.resume(r.ctx, at, number)
		})
	}
}

// tend frees the instances of containers that have left, and wakes those that have a recover or an expand callback due.
func (p *Pool) tend(old, record *control.Pool, grown bool) {
	r := p.runtime
	var due []int
	for number, at := range record.Containers {
		if at.Node != r.config.Node {
			if c := p.containers[number].Load(); c != nil {
				c.evictIfIdle()
			}
		} else if grown || at.Recovered > old.Containers[number].Epoch {
			due = append(due, number)
		}
	}
	var wakes sync.WaitGroup
	defer wakes.Wait()
	for _, number := range due {
		if err := r.wakes.Take(r.ctx, p.name, 1); err != nil {
			return // the runtime has stopped
		}
		wakes.Go(func() {
			defer r.wakes.Release(p.name, 1)
			// Even a pool that was never called hears of a new node, in its first container.
			p.wake(r.ctx, number, grown && number == 0)
		})
	}
}
