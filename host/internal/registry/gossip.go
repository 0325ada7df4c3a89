package registry

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	gossipPause = 100 * time.Millisecond
	// presenceRounds is how often a node lists its sockets, which also shows a link to be down.
	presenceRounds = 10
	// agentsPerMessage keeps a message to a few MiB, however large the agents.
	agentsPerMessage = 64
	// maxTransit is how much younger a sighting may seem for the time that it spent on its way.
	maxTransit = 5 * time.Second
)

// news is a message between two nodes' registries. Any may be lost.
type news struct {
	Agents []sighting `json:"agents,omitempty"`
	// A node says Wanting until it has had All, which follows a list of all agents.
	Wanting bool `json:"wanting,omitempty"`
	All     bool `json:"all,omitempty"`
	// Raised lists queues that have tasks.
	Raised []string `json:"raised,omitempty"`
	// Sockets has when each peer connected, or 0 for one that has left. With Whole, there are no others.
	Sockets map[string]int64 `json:"sockets,omitempty"`
	Whole   bool             `json:"whole,omitempty"`
	Signal  *wire.Signal     `json:"signal,omitempty"`
}

// sighting has an age instead of a time, so that nodes' clocks need not agree.
type sighting struct {
	Agent *agent        `json:"agent"`
	Age   time.Duration `json:"age"`
}

// untold is the records that changed on this node since the last round.
type untold struct {
	sync.Mutex
	agents map[string]*agent
}

func (s *Service) tell(a *agent) {
	if len(s.Control.Catalog().Members) > 1 {
		s.untold.Lock()
		defer s.untold.Unlock()
		if newer := s.untold.agents[a.ID]; newer == nil || !newer.heard.After(a.heard) {
			s.untold.agents[a.ID] = a
		}
	}
}

func (s *Service) others() (ids []uint64) {
	for _, m := range s.Control.Catalog().Present() {
		if m.ID != s.Router.Node {
			ids = append(ids, m.ID)
		}
	}
	return ids
}

func (n news) encode() []byte {
	data, _ := json.Marshal(n) // what it holds was read from JSON
	return data
}

func (s *Service) broadcast(n news) {
	var data []byte
	for _, node := range s.others() {
		if data == nil {
			data = n.encode()
		}
		_ = s.Router.Mesh.Send(node, peer.Registry, data) // the next rounds make up for a loss
	}
}

// gossip sends each node what has changed, or all agents if it may have missed some.
func (s *Service) gossip(ctx context.Context) {
	upToDate := map[uint64]string{} // the run of each node that is
	for round := 0; system.Sleep(ctx, gossipPause); round++ {
		s.untold.Lock()
		changed := slices.Collect(maps.Values(s.untold.agents))
		clear(s.untold.agents)
		s.untold.Unlock()
		for _, node := range s.others() {
			send := func(n news) error { return s.Router.Mesh.Send(node, peer.Registry, n.encode()) }
			run := s.Router.Mesh.Lookup(node).Run
			_, asked := s.asking.LoadAndDelete(node)
			behind := asked || upToDate[node] != run
			var err error
			if behind || round%presenceRounds == 0 {
				err = s.sockets.announce(send)
			}
			if _, told := s.toldAll.Load(node); !told && round%presenceRounds == presenceRounds-1 {
				_ = send(news{Wanting: true}) // it is said again
			}
			if err == nil && !behind {
				err = s.sendAgents(ctx, node, changed)
			} else if err == nil {
				if err = s.sendAgents(ctx, node, slices.DeleteFunc(slices.Collect(maps.Values(maps.Collect(s.agents.byID.All()))), (*agent).isPool)); err == nil {
					err = send(news{All: true})
				}
			}
			if upToDate[node] = run; err != nil {
				delete(upToDate, node)
			}
		}
	}
}

// outdates reports whether a record is later than another of its agent. A removal is not undone by a sighting from before it.
func (a *agent) outdates(other *agent) bool {
	if a.Gone != other.Gone && a.Registered.Equal(other.Registered) && a.heard.Sub(other.heard).Abs() < maxTransit {
		return a.Gone
	}
	return a.heard.After(other.heard)
}

func (s *Service) sendAgents(ctx context.Context, node uint64, agents []*agent) error {
	for chunk := range slices.Chunk(agents, agentsPerMessage) {
		var n news
		for _, a := range chunk {
			n.Agents = append(n.Agents, sighting{a, time.Since(a.heard)})
		}
		err := s.Router.Mesh.Send(node, peer.Registry, n.encode())
		if errors.Is(err, peer.ErrFull) && system.Sleep(ctx, gossipPause) {
			err = s.Router.Mesh.Send(node, peer.Registry, n.encode())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) receive(from uint64, data []byte) error {
	// Only a signal can be this deep, from a node of the first release. An error would close that node's connection.
	// The news is one level around the signal.
	if wire.DeeperThan(data, wire.MaxDepth+1) {
		s.Metrics.Refuse("signal", "too_deep")
		return nil
	}
	var n news
	if err := json.Unmarshal(data, &n); err != nil {
		return err
	}
	now := time.Now()
	for _, seen := range n.Agents {
		if a := seen.Agent; a != nil {
			a.heard, a.Capabilities.Skills = now.Add(-seen.Age), distinct(a.Capabilities.Skills)
			_, _ = s.agents.edit(a.ID, now, func(old *agent) (*agent, error) { // a full table leaves it out
				if old != nil && old.outdates(a) {
					return old, nil
				}
				return a, nil
			})
		}
	}
	if n.All {
		s.toldAll.Store(from, true)
	} else if n.Wanting {
		s.asking.Store(from, true)
	}
	s.hints.raise(n.Raised...)
	s.sockets.learn(from, n.Sockets, n.Whole)
	if n.Signal != nil {
		local, _ := s.sockets.find(n.Signal.Target)
		s.enqueue(local, *n.Signal)
	}
	return nil
}
