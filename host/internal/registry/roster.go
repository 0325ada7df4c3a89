package registry

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	defaultPort = 8000
	// maxMeshPeers bounds the topology's edges, which grow as the square of it.
	maxMeshPeers = 100
)

func checkAgent(info wire.AgentInfo, skills []string) error {
	switch {
	case info.ID == "":
		return wire.Errorf(wire.Invalid, "agent_id is missing")
	case strings.HasPrefix(info.ID, poolPrefix):
		return wire.Errorf(wire.Invalid, "agent_id is %.80q; ids that start with %s are those of pools", info.ID, poolPrefix)
	case info.Port < 0 || info.Port > 65535:
		return wire.Errorf(wire.Invalid, "port is %d; it must be from 0 to 65535", info.Port)
	}
	return cmp.Or(wire.CheckLabel("an agent", info.ID), wire.CheckSkills(skills))
}

// speaksFor refuses a caller that uses another's id. An id is a device's for good if it
// is the name under which that was paired, and otherwise for as long as it is listed.
func (s *Service) speaksFor(who access.Caller, id string, known *agent) error {
	devices, free := s.Access.Devices(id), true
	switch {
	case who.Has(wire.ScopeAdmin):
	case devices != nil:
		free = slices.Contains(devices, who.ID)
	case known != nil && !known.Gone && known.Credential != who.ID:
		holder, revoked := s.Access.ByID(known.Credential)
		free = revoked != nil || holder.Device == nil && who.Device == nil
	}
	if !free {
		return wire.Errorf(wire.Denied, "the agent id %.140q is bound to another device", id)
	}
	return nil
}

// hear records a sign of life.
func (s *Service) hear(who access.Caller, id string, update func(*agent)) (*agent, error) {
	now := time.Now()
	a, err := s.agents.edit(id, now, func(a *agent) (*agent, error) {
		if err := s.speaksFor(who, id, a); err != nil {
			return nil, err
		}
		if a == nil || a.Gone {
			a = &agent{Registered: now}
		}
		if a.Credential == "" || !who.Has(wire.ScopeAdmin) {
			a.Credential = who.ID
		}
		update(a)
		a.ID, a.heard, a.Port = id, now, cmp.Or(a.Port, defaultPort)
		return a, nil
	})
	if err == nil {
		s.tell(a)
	}
	return a, err
}

// Register records an agent anew.
func (s *Service) Register(who access.Caller, r wire.Registration) error {
	if err := checkAgent(r.AgentInfo, r.Capabilities.Skills); err != nil {
		return err
	} else if r.Hostname == "" {
		return wire.Errorf(wire.Invalid, "hostname is missing")
	}
	r.Capabilities.Skills = distinct(r.Capabilities.Skills)
	_, err := s.hear(who, r.ID, func(a *agent) { a.Registration = r })
	return err
}

func (a *agent) update(beat wire.Heartbeat) {
	a.Hostname, a.IP, a.Port = cmp.Or(beat.Hostname, a.Hostname), cmp.Or(beat.IP, a.IP), cmp.Or(beat.Port, a.Port)
	a.SidecarPeerID, a.Status, a.Mode = cmp.Or(beat.SidecarPeerID, a.SidecarPeerID), cmp.Or(beat.Status, a.Status), cmp.Or(beat.Mode, a.Mode)
	can := &a.Capabilities
	if can.Mode = cmp.Or(beat.Mode, can.Mode); beat.GoalsCount != nil {
		can.GoalsCount = *beat.GoalsCount
	}
	if beat.SkillNames != nil && !slices.Equal(beat.SkillNames, can.Skills) {
		can.Skills = distinct(beat.SkillNames)
	}
}

// Remove deletes an agent. Its tasks are pending again after the next scan.
func (s *Service) Remove(who access.Caller, id string) error {
	now := time.Now()
	a, err := s.table().edit(id, now, func(a *agent) (*agent, error) {
		if a == nil || a.Gone {
			return nil, errNotFound
		} else if a.isPool() {
			return nil, wire.Errorf(wire.Conflict, "%s is a pool; take the skills out of its spec instead", id)
		}
		gone := &agent{Gone: true, Registered: a.Registered, heard: now}
		gone.ID = id
		return gone, s.speaksFor(who, id, a)
	})
	if err == nil {
		s.tell(a)
	}
	return err
}

// lost reports whether an agent's tasks should go to others. A node that has just
// started gives those that it has not heard of their full time.
func (s *Service) lost(id string, now time.Time) bool {
	if a, known := s.table().byID.Load(id); known {
		return s.agents.health(a, now) != wire.AgentActive
	}
	return strings.HasPrefix(id, poolPrefix) || now.Sub(s.started) > time.Duration(s.StaleAfter)
}

// Agent describes one.
func (s *Service) Agent(id string) (wire.Agent, error) {
	a, known := s.table().byID.Load(id)
	if !known || a.Gone {
		return wire.Agent{}, errNotFound
	}
	return s.agents.describe(a, time.Now()), nil
}

// Agents gives up to limit of those whose ids come after one.
func (s *Service) Agents(after string, limit int) []wire.Agent {
	found, now := s.table().list(after), time.Now()
	page := make([]wire.Agent, min(len(found), limit))
	for i := range page {
		page[i] = s.agents.describe(found[i], now)
	}
	return page
}

// Route gives an active agent with a skill, each in turn.
func (s *Service) Route(skill string) (out wire.Agent, found bool) {
	now := time.Now()
	a := s.table().route(skill, now)
	if a == nil {
		return out, false
	}
	return s.agents.describe(a, now), true
}

// Topology gives the agents, and which of their sidecars can signal each other.
func (s *Service) Topology() wire.Topology {
	out, peers := wire.Topology{Nodes: []wire.TopologyNode{}, Edges: []wire.TopologyEdge{}}, s.sockets.peers("")
	peers = peers[:min(len(peers), maxMeshPeers)]
	for i, from := range peers {
		for _, to := range peers[i+1:] {
			out.Edges = append(out.Edges, wire.TopologyEdge{From: from, To: to})
		}
	}
	for _, a := range s.table().list("") {
		node := wire.TopologyNode{AgentInfo: a.AgentInfo, SkillsCount: len(a.Capabilities.Skills), Health: s.agents.health(a, time.Now()), MeshPeers: []string{}}
		if at, connected := slices.BinarySearch(peers, a.SidecarPeerID); connected {
			node.MeshPeers = append(append(node.MeshPeers, peers[:at]...), peers[at+1:]...)
		}
		out.Nodes = append(out.Nodes, node)
	}
	return out
}
