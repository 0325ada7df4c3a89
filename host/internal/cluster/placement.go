package cluster

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
)

// plan hands out nodes for containers, and keeps count of their load. It is safe for concurrent use.
type plan struct {
	catalog *control.Catalog
	load    map[uint64]int // as the plan began
	turn    *atomic.Uint64 // of round-robin placement

	mu         sync.Mutex
	candidates []abi.Node
}

// newPlan takes as candidates the live nodes that don't seem lost, but for one.
func (s *Service) newPlan(catalog *control.Catalog, seen *verdicts, except uint64) *plan {
	p := &plan{catalog: catalog, load: catalog.Load(), turn: new(atomic.Uint64)}
	for _, m := range catalog.Live() {
		if m.ID != except && !seen.state(m.ID).Lost() {
			p.candidates = append(p.candidates, pool.Describe(m, p.load[m.ID]))
		}
	}
	return p
}

// offer gives the candidates for a container of a group. Those that are draining are among them only if no other holds it.
func (p *plan) offer(group uint32) []abi.Node {
	p.mu.Lock()
	nodes := slices.Clone(p.candidates)
	p.mu.Unlock()
	for i, n := range nodes {
		nodes[i].HoldsReplica = p.catalog.Layout.Groups[group].Holds(uint64(n.ID))
	}
	open := slices.DeleteFunc(slices.Clone(nodes), func(n abi.Node) bool { return p.catalog.Member(uint64(n.ID)).Draining })
	if slices.ContainsFunc(open, func(n abi.Node) bool { return n.HoldsReplica }) {
		return open
	}
	return nodes
}

// place follows a choice that names a candidate which holds the group, and otherwise goes round-robin among those.
func (p *plan) place(group uint32, choice int64) (abi.Node, bool) {
	holders := slices.DeleteFunc(p.offer(group), func(n abi.Node) bool { return !n.HoldsReplica })
	if len(holders) == 0 {
		return abi.Node{}, false
	}
	if !slices.ContainsFunc(holders, func(n abi.Node) bool { return n.ID == choice }) {
		turn := p.turn.Add(1) - 1
		choice = holders[turn%uint64(len(holders))].ID
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	node := &p.candidates[slices.IndexFunc(p.candidates, func(n abi.Node) bool { return n.ID == choice })]
	node.Load++
	return *node, true
}

func (p *plan) isCandidate(id int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.ContainsFunc(p.candidates, func(n abi.Node) bool { return n.ID == id })
}

// keepsQuorum reports whether the candidates are most of the control group's voters.
func (p *plan) keepsQuorum() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	voters := p.catalog.Layout.Groups[0].Voters
	return 2*len(slices.DeleteFunc(slices.Clone(p.candidates), func(n abi.Node) bool { return !slices.Contains(voters, uint64(n.ID)) })) > len(voters)
}
