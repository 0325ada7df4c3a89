package replica

import (
	"context"
	"fmt"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
)

const (
	// packetSize is where a turn's messages for one node start another packet.
	packetSize = 1 << 20
	// inboxSize bounds the received bytes that wait for the loop. Raft repeats what is dropped.
	inboxSize = 64 << 20
)

// Transport carries Raft's traffic to other nodes.
type Transport interface {
	// Send passes a packet to the other Set's Receive. It must not block, and may lose it.
	Send(to uint64, packet []byte) error
	// Stream passes use a Stream to the other Set's ReceiveSnapshot.
	Stream(ctx context.Context, to uint64, use func(Stream) error) error
}

// Stream carries frames both ways, in order.
type Stream interface {
	Read() ([]byte, error)
	Write(frame []byte) error
	// Close makes a Read that is waiting fail.
	Close()
}

type delivery struct {
	group    *Group
	founding uint64
	message  *raftpb.Message
}

// Receive takes a packet from another node.
func (s *Set) Receive(from uint64, packet []byte) error {
	var arrived []delivery
	for d := (codec.Decoder{Rest: packet}); len(d.Rest) > 0; {
		next, err := s.decode(&d)
		if err != nil {
			return err
		}
		// A proposal that a deposed leader passes on is dropped, and its proposer repeats it.
		if m := next.message; m.GetFrom() == from && m.GetType() != raftpb.MsgSnap && !raft.IsLocalMsg(m.GetType()) {
			arrived = append(arrived, next)
		}
	}
	s.inboxMu.Lock()
	if s.inboxBytes < inboxSize {
		s.inbox = append(s.inbox, arrived...)
		s.inboxBytes += len(packet) + entryOverhead*len(arrived)
	}
	s.inboxMu.Unlock()
	s.signal()
	return nil
}

func appendMessage(packet []byte, group uint32, m *raftpb.Message) []byte {
	packet = codec.AppendUints(packet, uint64(group), uint64(proto.Size(m)))
	packet, _ = proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(packet, m) // see stagePosition
	return packet
}

func (s *Set) decode(d *codec.Decoder) (delivery, error) {
	number, data := d.Uint(), d.Bytes()
	var founding uint64
	if number == foundingTag {
		var err error
		founding, err = decodeFounding(data)
		if err != nil {
			return delivery{}, fmt.Errorf("a malformed Raft message: %w", err)
		}
		number, data = d.Uint(), d.Bytes()
	}
	m := &raftpb.Message{}
	if d.Err != nil || number >= maxGroups || proto.Unmarshal(data, m) != nil || m.GetTo() != s.config.Node {
		return delivery{}, fmt.Errorf("a malformed Raft message for group %d", number)
	}
	if g := s.Group(uint32(number)); uint64(g.number) == number {
		return delivery{group: g, founding: founding, message: m}, nil
	}
	return delivery{}, ErrStopped
}

// stepInbox hands Raft the messages that have arrived.
func (s *Set) stepInbox() error {
	s.inboxMu.Lock()
	arrived := s.inbox
	s.inbox, s.inboxBytes = nil, 0
	s.inboxMu.Unlock()
	if len(arrived) == 0 || s.config.Store.Space() == store.SpaceNone {
		return nil
	}
	for _, d := range arrived {
		g, m := d.group, d.message
		if d.founding != g.founding {
			continue // whichever side is behind learns of the later founding from the catalog
		}
		if m.GetType() == raftpb.MsgHeartbeat && m.GetCommit() > g.log.last && m.GetTerm() >= g.log.term {
			return fmt.Errorf("group %d lacks entry %d, which this node once acknowledged: the data folder is an old copy or is damaged; "+
				"start the node on its latest folder, or keep this one and start a new node on another", g.number, m.GetCommit())
		}
		if kind := m.GetType(); kind == raftpb.MsgHeartbeat || kind == raftpb.MsgApp {
			g.heard = g.ticks
		} else if (kind == raftpb.MsgVote || kind == raftpb.MsgPreVote) && (place{m.GetLogTerm(), m.GetIndex()}).before(g.log.forgotten) {
			continue
		}
		_ = g.raft.Step(m) // it refuses only what is stale or has no leader to go to
	}
	return nil
}

// vouchesForDisk tells the messages that must wait for their turn's sync. The
// others go first, so that a leader's sync overlaps with its followers'.
func vouchesForDisk(m *raftpb.Message) bool {
	kind := m.GetType()
	return kind == raftpb.MsgAppResp || kind == raftpb.MsgVoteResp || kind == raftpb.MsgPreVoteResp
}

// post packs one kind of a Ready's messages by their destination.
func (g *Group) post(messages []*raftpb.Message, synced bool) {
	s := g.set
	for _, m := range messages {
		switch to := m.GetTo(); {
		case vouchesForDisk(m) != synced:
		case m.GetType() == raftpb.MsgSnap:
			s.queueSnapshot(g, m)
		default:
			s.outbox[to] = appendMessage(append(s.outbox[to], g.tag...), g.number, m)
			if len(s.outbox[to]) >= packetSize {
				s.flushTo(to)
			}
		}
	}
}

func (s *Set) flush() {
	for to := range s.outbox {
		s.flushTo(to)
	}
}

func (s *Set) flushTo(to uint64) {
	if s.config.Transport.Send(to, s.outbox[to]) != nil {
		s.unreachable[to] = true
	}
	delete(s.outbox, to)
}

// reportUnreachable stops leaders from streaming entries into a link that is down.
func (s *Set) reportUnreachable() {
	for to := range s.unreachable {
		for _, g := range s.Groups() {
			g.raft.ReportUnreachable(to)
		}
	}
	clear(s.unreachable)
}
