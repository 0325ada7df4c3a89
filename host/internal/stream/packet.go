package stream

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// kindPacket is the first byte of a frame with a pb.StreamPacket. Peer protocol 1 has the lower numbers.
	kindPacket = 4
	// maxNames bounds the streams that a packet may speak of.
	maxNames = 8192
	// packetSize is where states and updates are left for another packet.
	packetSize = 1 << 20
)

// encodeFrames gives a packet as the cluster's protocol has it.
func (s *Service) encodeFrames(packet *pb.StreamPacket) [][]byte {
	if !s.upgraded() {
		return encodeReleased(packet)
	}
	return [][]byte{append([]byte{kindPacket}, marshal(packet)...)}
}

func (s *Service) sendFrames(to uint64, frames [][]byte) (sent bool) {
	for _, frame := range frames {
		if err := s.Send(to, frame); err != nil {
			return false
		}
	}
	return true
}

// send may lose a packet. The next comparison of digests makes up for that.
func (s *Service) send(to uint64, packet *pb.StreamPacket) { s.sendFrames(to, s.encodeFrames(packet)) }

// broadcast sends a packet to all peers, and gives those to which there is a connection.
func (s *Service) broadcast(packet *pb.StreamPacket) (reached []uint64) {
	frames := s.encodeFrames(packet)
	for _, peer := range s.Peers() {
		if s.sendFrames(peer, frames) {
			reached = append(reached, peer)
		}
	}
	return reached
}

// packer gathers states and updates for a peer into packets of about packetSize.
type packer struct {
	service *Service
	to      uint64
	packet  *pb.StreamPacket
	size    int
	// total is the size of all that was added.
	total int
}

func (s *Service) newPacker(to uint64) *packer {
	return &packer{service: s, to: to, packet: &pb.StreamPacket{}}
}

func (p *packer) addState(state *pb.StreamState) {
	p.packet.States = append(p.packet.States, state)
	p.count(state)
}

func (p *packer) addUpdate(update *pb.StreamUpdate) {
	p.packet.Updates = append(p.packet.Updates, update)
	p.count(update)
}

func (p *packer) count(added proto.Message) {
	size := proto.Size(added)
	p.size += size
	p.total += size
	if p.size >= packetSize || len(p.packet.States)+len(p.packet.Updates) == maxNames {
		p.flush()
	}
}

func (p *packer) flush() {
	if p.size > 0 {
		p.service.send(p.to, p.packet)
	}
	p.packet, p.size = &pb.StreamPacket{}, 0
}

// decodeFrame reads a frame of either protocol, and checks all that can be checked without the store.
func decodeFrame(frame []byte) (*pb.StreamPacket, error) {
	packet := &pb.StreamPacket{}
	var err error
	if isUpgraded(frame) {
		err = proto.Unmarshal(frame[1:], packet)
	} else {
		packet, err = decodeReleased(frame)
	}
	if err != nil || !validTree(packet) || !validNames(packet) {
		return nil, dag.ErrMalformed
	}
	return packet, nil
}

func isUpgraded(frame []byte) bool { return len(frame) > 0 && frame[0] == kindPacket }

func validTree(packet *pb.StreamPacket) bool {
	if summary := packet.Summary; summary != nil && (len(summary.Groups) != groupCount || summary.LamportFloor >= dag.MaxClock) {
		return false
	}
	return len(packet.Buckets) <= groupCount && !slices.ContainsFunc(packet.Buckets, func(b *pb.StreamBuckets) bool {
		return b.Group >= groupCount || len(b.Digests) != groupSize
	})
}

func validNames(packet *pb.StreamPacket) bool {
	names := slices.Clone(packet.Inquiry.GetNames())
	for _, digest := range slices.Concat(packet.Digests, packet.Freed) {
		names = append(names, digest.Name)
	}
	for _, state := range packet.States {
		names = append(names, state.Name)
	}
	for _, update := range packet.Updates {
		names = append(names, update.Name)
	}
	return len(names) <= maxNames && !slices.ContainsFunc(names, func(name string) bool { return wire.CheckStream(name) != nil })
}

func encodeRef(r dag.Ref) *pb.StreamUpdate_Ref {
	return &pb.StreamUpdate_Ref{Id: r.ID[:], Author: r.Author, Lamport: r.Lamport}
}

func decodeRef(encoded *pb.StreamUpdate_Ref) dag.Ref {
	r := dag.Ref{Author: encoded.Author, Lamport: encoded.Lamport}
	copy(r.ID[:], encoded.Id)
	return r
}
