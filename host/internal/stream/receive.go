package stream

import (
	"errors"
	"strconv"
	"sync"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/pb"
)

const (
	// inboundSize bounds the frames that wait, of all peers. Each counts as at least minFrameSize.
	inboundSize  = 32 << 20
	minFrameSize = 4 << 10
)

// inbound has the packets that wait. A peer with any has a goroutine, which deals with all that have come
// at once. So a sync is shared by many packets, and no peer waits for another.
type inbound struct {
	room *fair.Limit

	mu     sync.Mutex
	byPeer map[uint64]*arrivals
}

type arrivals struct {
	packets []*pb.StreamPacket
	size    int64
}

func newInbound() inbound {
	return inbound{room: fair.New(inboundSize), byPeer: map[uint64]*arrivals{}}
}

// Receive takes what another node's Service sent. It waits while that node has its share of frames waiting.
// Whatever is wrong with a frame is counted and dropped, and holds up nothing else.
func (s *Service) Receive(from uint64, frame []byte) {
	packet, err := decodeFrame(frame)
	if err != nil {
		s.refuse(err)
		return
	}
	if isUpgraded(frame) {
		s.totals.noteProtocol(2) // the peer's catalog may be ahead of this node's
	}
	size := int64(max(len(frame), minFrameSize))
	if err := s.inbound.room.Take(s.ctx, strconv.FormatUint(from, 10), size); err != nil {
		return
	}
	s.inbound.mu.Lock()
	defer s.inbound.mu.Unlock()
	if s.ctx.Err() != nil {
		return
	}
	waiting := s.inbound.byPeer[from]
	if waiting == nil {
		waiting = &arrivals{}
		s.inbound.byPeer[from] = waiting
		s.tasks.Go(func() { s.drain(from) })
	}
	waiting.packets = append(waiting.packets, packet)
	waiting.size += size
}

// take gives all that waits of one peer. If that is nothing, the peer's goroutine must end.
func (in *inbound) take(peer uint64) arrivals {
	in.mu.Lock()
	defer in.mu.Unlock()
	taken := *in.byPeer[peer]
	*in.byPeer[peer] = arrivals{}
	if len(taken.packets) == 0 {
		delete(in.byPeer, peer)
	}
	return taken
}

func (s *Service) drain(peer uint64) {
	for {
		taken := s.inbound.take(peer)
		if len(taken.packets) == 0 {
			return
		}
		if err := s.handle(peer, taken.packets); err != nil {
			s.Metrics.Refuse("stream", "failed")
			s.Logger.Debug("a stream's message from a peer was dropped", "node", peer, "error", err)
		}
		s.inbound.room.Release(strconv.FormatUint(peer, 10), taken.size)
	}
}

// handle stores what packets bring, and then answers them, so that an answer reflects all that came before it.
func (s *Service) handle(from uint64, packets []*pb.StreamPacket) error {
	var all pb.StreamPacket
	for _, packet := range packets {
		all.Updates = append(all.Updates, packet.Updates...)
		all.Freed = append(all.Freed, packet.Freed...)
		all.States = append(all.States, packet.States...)
		all.Digests = append(all.Digests, packet.Digests...)
		// Only the latest comparison is carried on, so that a node which falls behind is not given more and more to do.
		if packet.Summary != nil {
			all.Summary = packet.Summary
		}
		if packet.Buckets != nil {
			all.Buckets = packet.Buckets
		}
	}
	for _, state := range all.States {
		s.inquiries.note(from, state, !s.upgraded())
	}
	if all.Summary != nil {
		s.receiveSummary(from, all.Summary)
	}
	unfinished, updateErr := s.receiveUpdates(from, all.Updates)
	freeErr := s.receiveFreed(all.Freed)
	differing, digestErr := s.differing(all.Digests)
	failures := []error{updateErr, freeErr, digestErr}

	reply := s.newPacker(from)
	for _, packet := range packets {
		failures = append(failures, s.addStates(reply, packet.Inquiry.GetNames(), packet.Inquiry))
	}
	failures = append(failures, s.addStates(reply, append(unfinished, differing...), nil))
	reply.flush()

	failures = append(failures, s.supply(from, all.States))
	failures = append(failures, s.receiveBuckets(from, all.Buckets))
	return errors.Join(failures...)
}

func (s *Service) refuse(err error) {
	if refusal, ok := errors.AsType[dag.Refusal](err); ok {
		s.Metrics.Refuse("stream", string(refusal))
	}
}
