package cluster

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// upgrade has the leader switch the cluster to this release's protocol, as soon as all members speak it.
func (s *Service) upgrade(catalog *control.Catalog, _ *verdicts) error {
	if catalog.Leader() != s.self.Node || !s.Pools.Current() {
		return nil
	}
	err := s.switchProtocol(s.ctx, 0)
	if wire.CodeOf(err) == wire.Conflict {
		return nil // an upgrade takes minutes, so the next review is soon enough
	}
	return err
}

// switchProtocol returns nil once the cluster runs this release's protocol. It does not wait for
// the node whose id is in except, which is one that has lost its data, or 0 for none.
//
// A node that has spoken a version can't go back to an earlier one, because it has marked its
// data folder with a format that earlier releases refuse.
func (s *Service) switchProtocol(ctx context.Context, except uint64) error {
	catalog := s.Control.Catalog()
	if catalog.Protocol() >= peer.Newest {
		return nil
	}
	for _, m := range catalog.ProtocolSpeakers() {
		if m.ID != except && s.Mesh.Version(m.ID) < peer.Newest {
			return wire.Errorf(wire.Conflict, "node %d is not known to speak version %d of the peer protocol; upgrade and start it, or remove it", m.ID, peer.Newest)
		}
	}
	if err := s.Control.SetProtocol(ctx, catalog, peer.Newest); err != nil {
		return err
	}
	s.Logger.Info("the cluster has switched to the newest peer protocol", "version", peer.Newest)
	return nil
}
