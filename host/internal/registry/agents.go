package registry

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// maxAgentsSize bounds the table, in which an agent counts as its text and agentOverhead.
	maxAgentsSize = 128 << 20
	agentOverhead = 400
	// poolPrefix starts the id of a pool that has skills.
	poolPrefix = "pool:"
)

// agent is a record of the table, and is never changed once it is there.
type agent struct {
	wire.Registration
	Registered time.Time `json:"registered"`
	// Credential is the id of the one that speaks for it.
	Credential string `json:"credential"`
	// Gone marks a deletion, which is kept so that older news does not undo it.
	Gone bool `json:"gone,omitempty"`

	heard   time.Time
	indexed []string // the skills under which it is in the index
}

func (a *agent) isPool() bool { return strings.HasPrefix(a.ID, poolPrefix) }

func (a *agent) size() int64 {
	if a == nil {
		return 0
	}
	size := agentOverhead + len(a.ID) + len(a.Hostname) + len(a.IP) + len(a.SidecarPeerID) + len(a.Status) + len(a.Mode) + len(a.Capabilities.Mode)
	for _, list := range [...][]string{a.Capabilities.Skills, a.Capabilities.MCPServers} {
		for _, name := range list {
			size += 64 + len(name)
		}
	}
	return int64(size)
}

// agents is the table, with an index of the active ones by skill.
type agents struct {
	Settings
	byID *xsync.Map[string, *agent]
	size atomic.Int64

	indexMu sync.Mutex
	bySkill map[string]*ring
}

// ring hands out its members in turn. Every operation takes constant time.
type ring struct {
	ids   []string
	place map[string]int
	turn  int
}

func newAgents(settings Settings) *agents {
	return &agents{Settings: settings, byID: xsync.NewMap[string, *agent](), bySkill: map[string]*ring{}}
}

func (t *agents) health(a *agent, now time.Time) wire.AgentHealth {
	switch silence := wire.Duration(now.Sub(a.heard)); {
	case a.Gone:
		return wire.AgentOffline
	case a.isPool() || silence <= t.StaleAfter:
		return wire.AgentActive
	case silence <= t.OfflineAfter:
		return wire.AgentStale
	}
	return wire.AgentOffline
}

func (t *agents) describe(a *agent, now time.Time) wire.Agent {
	out := wire.Agent{Registration: a.Registration, Health: t.health(a, now), RegisteredAt: a.Registered.UTC(), LastHeartbeat: a.heard.UTC()}
	if a.isPool() {
		out.LastHeartbeat = now.UTC()
	}
	out.Capabilities.Skills, out.Capabilities.MCPServers = append([]string{}, a.Capabilities.Skills...), append([]string{}, a.Capabilities.MCPServers...)
	return out
}

// edit replaces a record with what change makes of a copy of it. Nil stands for none.
func (t *agents) edit(id string, now time.Time, change func(*agent) (*agent, error)) (next *agent, err error) {
	t.byID.Compute(id, func(old *agent, known bool) (*agent, xsync.ComputeOp) {
		var before, after []string
		if known {
			next, before = new(*old), old.indexed
		}
		next, err = change(next)
		growth := next.size() - old.size()
		if err == nil && growth > 0 && t.size.Load()+growth > maxAgentsSize {
			err = wire.Errorf(wire.Overloaded, "the registry holds %s of agents, which is the limit", wire.Size(maxAgentsSize))
		}
		if err != nil {
			return nil, xsync.CancelOp
		}
		if next != nil && t.health(next, now) == wire.AgentActive {
			after = next.Capabilities.Skills
		}
		t.size.Add(growth)
		if t.reindex(id, before, after); next == nil {
			return nil, xsync.DeleteOp
		}
		next.indexed = after
		return next, xsync.UpdateOp
	})
	return next, err
}

func (t *agents) reindex(id string, before, after []string) {
	if slices.Equal(before, after) {
		return
	}
	t.indexMu.Lock()
	defer t.indexMu.Unlock()
	for _, skill := range before {
		r := t.bySkill[skill]
		at, last := r.place[id], r.ids[len(r.ids)-1]
		r.ids[at], r.place[last] = last, at
		delete(r.place, id)
		if r.ids = r.ids[:len(r.ids)-1]; len(r.ids) == 0 {
			delete(t.bySkill, skill)
		}
	}
	for _, skill := range after {
		r := t.bySkill[skill]
		if r == nil {
			r = &ring{place: map[string]int{}}
			t.bySkill[skill] = r
		}
		r.place[id], r.ids = len(r.ids), append(r.ids, id)
	}
}

// distinct drops repeats, which the index can't take, and keeps the order.
func distinct(skills []string) (kept []string) {
	for _, skill := range skills {
		if !slices.Contains(kept, skill) {
			kept = append(kept, skill)
		}
	}
	return kept
}

// route gives the next active agent with a skill, or nil.
func (t *agents) route(skill string, now time.Time) *agent {
	for {
		t.indexMu.Lock()
		r := t.bySkill[skill]
		if r == nil {
			t.indexMu.Unlock()
			return nil
		}
		r.turn = (r.turn + 1) % len(r.ids)
		id := r.ids[r.turn]
		t.indexMu.Unlock()
		if a, known := t.byID.Load(id); known && t.health(a, now) == wire.AgentActive {
			return a
		}
		t.review(id, now) // it has gone stale since the last scan
	}
}

func (t *agents) expired(a *agent, now time.Time) bool {
	return !a.isPool() && now.Sub(a.heard) > time.Duration(t.OfflineAfter+t.AgentRetention)
}

// review takes a silent agent out of the index, and in the end out of the table.
func (t *agents) review(id string, now time.Time) {
	_, _ = t.edit(id, now, func(a *agent) (*agent, error) { // it can't grow
		if a == nil || t.expired(a, now) {
			return nil, nil
		}
		return a, nil
	})
}

func (t *agents) scan(now time.Time) {
	for id, a := range t.byID.All() {
		if a.indexed != nil && t.health(a, now) != wire.AgentActive || t.expired(a, now) {
			t.review(id, now)
		}
	}
}

// list gives the agents whose ids come after one, by id.
func (t *agents) list(after string) (found []*agent) {
	for id, a := range t.byID.All() {
		if id > after && !a.Gone {
			found = append(found, a)
		}
	}
	slices.SortFunc(found, func(a, b *agent) int { return strings.Compare(a.ID, b.ID) })
	return found
}
