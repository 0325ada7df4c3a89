package pool

import (
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Usage is what a pool stores, and what waits in it, on one node or on several.
type Usage struct {
	wire.PoolBacklog
	ID control.PoolID
	// Failing counts the lanes and timers whose last try has failed, and Warnings says why for some of them.
	Failing  int
	Warnings []string
}

// Add counts in another node's part.
func (u *Usage) Add(other *Usage) {
	u.StoredBytes += other.StoredBytes
	u.DeadLetters += other.DeadLetters
	u.Partial = u.Partial || other.Partial
	u.Backlog.Add(other.Backlog)
	u.Failing += other.Failing
	for _, warning := range other.Warnings {
		u.warn(warning)
	}
	u.Lanes = append(u.Lanes, other.Lanes...)
	u.trimLanes()
}

func (u *Usage) warn(warning string) {
	if len(u.Warnings) < maxWarnings && !slices.Contains(u.Warnings, warning) {
		u.Warnings = append(u.Warnings, warning)
	}
}

func (u *Usage) trimLanes() {
	slices.SortStableFunc(u.Lanes, func(a, b wire.Lane) int { return a.Oldest.Compare(b.Oldest) })
	u.Lanes = u.Lanes[:min(len(u.Lanes), wire.MaxLanes)]
}

func (u *Usage) addLane(lane wire.Lane, listed bool) {
	u.Backlog.Add(lane.Backlog)
	if !listed {
		return
	}
	u.Lanes = append(u.Lanes, lane)
	if len(u.Lanes) >= 2*wire.MaxLanes {
		u.trimLanes()
	}
}

// Usage gives that of each user's pool by its name, as far as this node's containers go. It lists the lanes of one pool.
// It reads only memory, and waits for no turn.
func (r *Runtime) Usage(lanesOf string) map[string]*Usage {
	pools, all := *r.pools.Load(), map[string]*Usage{}
	for name, p := range pools {
		if !control.IsSystem(name) {
			all[name] = &Usage{ID: p.id}
		}
	}
	for name, u := range all {
		for c := range pools[name].owned() {
			stored, complete := c.storedBytes()
			u.StoredBytes += stored
			u.Partial = u.Partial || !complete
			u.DeadLetters += c.letters.Load()
			c.describeLanes(all, lanesOf)
			c.describeFailures(u, name == lanesOf)
		}
	}
	for _, u := range all {
		u.trimLanes()
	}
	return all
}

// owned yields the containers and backlogs that this node owns and has used.
func (p *Pool) owned() iter.Seq[*container] {
	return func(yield func(*container) bool) {
		addresses := p.runtime.config.Table.Routes().Pools[p.id]
		for number, at := range addresses {
			c := p.containers[number].Load()
			if c == nil || at.Node != p.runtime.config.Node {
				continue
			}
			if !yield(c) {
				return
			}
			if backlog := c.backlog.Load(); backlog != nil && !yield(backlog) {
				return
			}
		}
	}
}

// describe passes visit each lane. A nil outbox has none.
func (o *outbox) describe(visit func(Destination, wire.Backlog)) {
	if o == nil {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for to, waiting := range o.byLane {
		l := o.lanes[to]
		visit(to, wire.Backlog{
			Messages: waiting.count, Bytes: waiting.size, Oldest: l.oldest.UTC(), LastError: l.lastError, LastErrorAt: l.lastErrorAt.UTC(),
		})
	}
}

// describeLanes counts what a publisher keeps for a subscriber as the subscriber's.
func (c *container) describeLanes(all map[string]*Usage, lanesOf string) {
	c.outbox.Load().describe(func(to Destination, waiting wire.Backlog) {
		name, lane := c.pool.name, wire.Lane{Container: c.number, To: to.String(), Backlog: waiting}
		if to.Source == SourceSubscriber {
			name, lane.Container = to.PoolName(), to.Container
		}
		u := all[name]
		if u == nil {
			return
		}
		u.addLane(lane, name == lanesOf)
		if waiting.LastError == "" {
			return
		}
		u.Failing++
		if len(u.Warnings) < maxWarnings {
			u.warn(fmt.Sprintf("container %d has %d messages waiting (%s): %s", lane.Container, waiting.Messages, lane.To, waiting.LastError))
		}
	})
}

// describeFailures adds what fails in the container itself. Its timers count as one lane. A message counts in the
// lane of its sender, which may be of another pool.
func (c *container) describeFailures(u *Usage, listed bool) {
	timers := wire.Lane{Container: c.number, To: "timers"}
	var latest trouble
	c.failing.each(func(what subject, t trouble) {
		failure := wire.Backlog{LastError: t.reason, LastErrorAt: t.last.UTC()}
		u.Backlog.Add(failure)
		if what.isTimer || what == allTimers {
			failure.Messages, failure.Oldest = 1, t.first.UTC()
			timers.Add(failure)
			u.Failing++
		}
		if t.last.After(latest.last) {
			latest = t
		}
	})
	if timers.Messages > 0 {
		u.addLane(timers, listed)
	}
	if latest.count > 0 {
		u.warn(fmt.Sprintf("%s (%d times since %s)", latest.reason, latest.count, latest.first.UTC().Format(time.RFC3339)))
	}
}
