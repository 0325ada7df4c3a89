package stream

import (
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/pb"
)

// A frame of peer protocol 1 starts with one of these bytes. Each stands for one part of a pb.StreamPacket.
const (
	// kindMessages is an update: a stream's name, whether more remain, what is trimmed, and messages.
	kindMessages = 1
	// kindHave is a state: a stream's name and the sender's vector.
	kindHave = 2
	// kindDigests has pairs of a name and a digest.
	kindDigests = 3

	// askAlways is a digest that matches none. It stands for an inquiry.
	askAlways = 1
)

// encodeReleased gives a packet as frames of peer protocol 1.
func encodeReleased(packet *pb.StreamPacket) (frames [][]byte) {
	for _, update := range packet.Updates {
		frames = append(frames, encodeMessages(update))
	}
	for _, state := range packet.States {
		if state.Full {
			continue // the frame would ask for messages
		}
		frame := codec.AppendBytes([]byte{kindHave}, state.Name)
		for author, lamport := range state.Have {
			frame = codec.AppendUints(codec.AppendBytes(frame, author), lamport)
		}
		frames = append(frames, frame)
	}
	digests := []byte{kindDigests}
	for _, digest := range packet.Digests {
		digests = codec.AppendUints(codec.AppendBytes(digests, digest.Name), digest.Digest)
	}
	for _, name := range packet.Inquiry.GetNames() {
		digests = codec.AppendUints(codec.AppendBytes(digests, name), askAlways)
	}
	if len(digests) > 1 {
		frames = append(frames, digests)
	}
	return frames
}

func encodeMessages(update *pb.StreamUpdate) []byte {
	more := uint64(0)
	if update.More {
		more = 1
	}
	frame := codec.AppendUints(codec.AppendBytes([]byte{kindMessages}, update.Name), more, uint64(len(update.Trimmed)))
	for _, r := range update.Trimmed {
		frame = decodeRef(r).Append(frame)
	}
	for _, message := range update.Messages {
		frame = codec.AppendBytes(frame, message)
	}
	return frame
}

// decodeReleased reads a frame of peer protocol 1.
func decodeReleased(frame []byte) (*pb.StreamPacket, error) {
	d, packet := &codec.Decoder{Rest: frame}, &pb.StreamPacket{}
	switch d.Uint() {
	case kindMessages:
		packet.Updates = append(packet.Updates, decodeMessages(d))
	case kindHave:
		state := &pb.StreamState{Name: string(d.Bytes()), Have: vector{}}
		for len(d.Rest) > 0 && len(state.Have) < limits.Authors {
			author := string(d.Bytes())
			state.Have[author] = d.Uint()
		}
		packet.States = append(packet.States, state)
	case kindDigests:
		for len(d.Rest) > 0 && len(packet.Digests) < maxNames {
			packet.Digests = append(packet.Digests, &pb.StreamDigest{Name: string(d.Bytes()), Digest: d.Uint()})
		}
	default:
		return nil, codec.ErrMalformed
	}
	return packet, d.Err
}

func decodeMessages(d *codec.Decoder) *pb.StreamUpdate {
	update := &pb.StreamUpdate{Name: string(d.Bytes()), More: d.Uint() != 0}
	for count := d.Uint(); count > 0 && d.Err == nil; count-- {
		update.Trimmed = append(update.Trimmed, encodeRef(dag.DecodeRef(d)))
	}
	for len(d.Rest) > 0 {
		update.Messages = append(update.Messages, d.Bytes())
	}
	return update
}
