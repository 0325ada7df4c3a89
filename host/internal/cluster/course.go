package cluster

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/replica"
)

// followMembers links to every member, watches it, and has the groups take it in.
func (s *Service) followMembers() {
	s.repeat(func(catalog *control.Catalog, seen *verdicts) error {
		course := &replica.Course{Down: map[uint64]bool{}, Leaders: bestLeaders(catalog, len(s.Groups.Groups()))}
		for _, m := range catalog.Members {
			if course.Members = append(course.Members, m.ID); m.ID != s.self.Node {
				course.Down[m.ID] = seen.state(m.ID).Lost()
				s.Mesh.Connect(m.ID)
				s.detector.watch(m)
			}
		}
		s.Groups.Steer(course)
		return nil
	})
}

// bestLeaders gives each group to the live node that owns most of its containers,
// which saves their writes a hop each way.
func bestLeaders(catalog *control.Catalog, groups int) []uint64 {
	owned := make([][control.MaxMembers + 1]int, groups)
	for _, p := range catalog.Pools {
		for _, at := range p.Containers {
			owned[at.Group][at.Node]++
		}
	}
	leaders, live := make([]uint64, groups), catalog.Live()
	for group := range leaders {
		for _, m := range live {
			if best := leaders[group]; best == 0 || owned[group][m.ID] > owned[group][best] {
				leaders[group] = m.ID
			}
		}
	}
	return leaders
}

// Transport is a Mesh as a replica.Transport.
type Transport struct{ Mesh *peer.Mesh }

// Send implements replica.Transport.
func (t Transport) Send(to uint64, packet []byte) error { return t.Mesh.Send(to, peer.Raft, packet) }

// Stream implements replica.Transport.
func (t Transport) Stream(ctx context.Context, to uint64, use func(replica.Stream) error) error {
	return t.Mesh.Stream(ctx, to, func(c *peer.Conn) error { return use(c) })
}

// Directory gives a Mesh the members of a catalog.
func Directory(catalog func() *control.Catalog) func(uint64) peer.Identity {
	return func(id uint64) peer.Identity {
		m := catalog().Member(id)
		if m == nil {
			return peer.Identity{}
		}
		return peer.Identity{Node: id, Generation: m.Generation, Run: m.Run, Address: m.Address, Key: m.Key}
	}
}
