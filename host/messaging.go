package host

import (
	"crypto/ed25519"
	"time"

	"github.com/meshhost/meshhost/host/internal/bus"
	"github.com/meshhost/meshhost/host/internal/courier"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/stream"
)

// Bus is the limits of a node's bus.
type Bus struct {
	Retention  Duration `yaml:"retention" help:"how long a node keeps the messages that it has received"`
	InboxSize  Size     `yaml:"inbox_size" help:"the most that it keeps of them"`
	OutboxSize Size     `yaml:"outbox_size" help:"the most that may wait for one node"`
	Expiry     Duration `yaml:"expiry" help:"how long a message waits before it is a dead letter"`
}

// Streams is the retention of each of a node's streams.
type Streams struct {
	Retention Duration `yaml:"retention" help:"how long a node keeps a stream's messages"`
	Size      Size     `yaml:"size" help:"the most that it keeps of one stream"`
}

// minAllowance is the least by which a log may pass its size while a subscriber has yet to take its oldest message.
const minAllowance = 64 << 20

// retention lets a log grow to twice its size for a subscriber, or by minAllowance if that is more.
func retention(age Duration, size Size) feed.Retention {
	return feed.Retention{Age: time.Duration(age), Size: int64(size), Allowance: max(int64(size), minAllowance)}
}

// openMessaging starts the parts that need no quorum, and gives a courier's Config with them.
func (n *Node) openMessaging(db store.Store, m membership, counters *metrics.Set) (parts courier.Config, err error) {
	config, writer := n.config, feed.NewWriter(db, n.clock, n.fail)
	n.onClose("messages", func() error { writer.Close(); return nil })
	peers := func() (ids []uint64) {
		for _, member := range m.control.Catalog().Present() {
			if member.ID != m.Node {
				ids = append(ids, member.ID)
			}
		}
		return ids
	}
	sendOn := func(lane peer.Lane) func(uint64, []byte) error {
		return func(to uint64, data []byte) error { return m.mesh.Send(to, lane, data) }
	}
	parts = courier.Config{Control: m.control, Logger: config.Logger}
	parts.Bus, err = bus.Open(bus.Config{
		Node: m.Node, Cluster: m.Cluster, Key: ed25519.NewKeyFromSeed(m.Seed), Writer: writer, Peers: peers, Transmit: sendOn(peer.Bus),
		KeyOf:      func(id uint64) ed25519.PublicKey { return m.mesh.Lookup(id).Key },
		Inbox:      retention(config.Bus.Retention, config.Bus.InboxSize),
		OutboxSize: int64(config.Bus.OutboxSize), Expiry: time.Duration(config.Bus.Expiry), Metrics: counters, Logger: config.Logger,
	})
	if err != nil {
		return parts, err
	}
	n.onClose("bus", func() error { parts.Bus.Close(); return nil })
	parts.Streams, err = stream.Open(stream.Config{
		Node: m.Node, Writer: writer, Peers: peers, Send: sendOn(peer.Streams), Metrics: counters, Logger: config.Logger,
		Protocol:  func() int { return m.control.Catalog().Protocol() },
		Retention: retention(config.Streams.Retention, config.Streams.Size), Capacity: stream.Capacity,
	})
	if err != nil {
		return parts, err
	}
	n.onClose("streams", func() error { parts.Streams.Close(); return nil })
	m.mesh.OnMessage(peer.Bus, func(from uint64, frame []byte) error { parts.Bus.Receive(from, frame); return nil })
	m.mesh.OnMessage(peer.Streams, func(from uint64, data []byte) error { parts.Streams.Receive(from, data); return nil })
	return parts, nil
}
