package stream

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/pb"
)

func TestFramesOfProtocol1KeepTheirBytes(t *testing.T) {
	noID := string(make([]byte, 32))
	for want, packet := range map[string]*pb.StreamPacket{
		"\x01\x01s\x01\x01" + noID + "\x01a\x03\x02hi": {Updates: []*pb.StreamUpdate{{
			Name: "s", More: true, Trimmed: []*pb.StreamUpdate_Ref{{Author: "a", Lamport: 3}}, Messages: [][]byte{[]byte("hi")},
		}}},
		"\x02\x01s\x01a\x05": {States: []*pb.StreamState{{Name: "s", Have: vector{"a": 5}}}},
		"\x03\x01s\x09":      {Digests: []*pb.StreamDigest{{Name: "s", Digest: 9}}},
		"\x03\x01s\x01":      {Inquiry: &pb.StreamInquiry{Names: []string{"s"}}},
	} {
		decoded, err := decodeFrame([]byte(want))
		if err != nil {
			t.Fatalf("%q gave %v", want, err)
		}
		for _, p := range []*pb.StreamPacket{packet, decoded} {
			if got := bytes.Join(encodeReleased(p), nil); string(got) != want {
				t.Errorf("got %q; want %q", got, want)
			}
		}
	}
}

func FuzzReceive(f *testing.F) {
	message := (&dag.Message{Ref: dag.Ref{Lamport: 1}, Stream: "s"}).Seal().Encode()
	floors := []*pb.StreamUpdate_Ref{{Author: "a", Lamport: 3}}
	for _, packet := range []*pb.StreamPacket{
		{Updates: []*pb.StreamUpdate{{Name: "s", More: true, Trimmed: floors, Messages: [][]byte{message}}}},
		{Updates: []*pb.StreamUpdate{{Name: "s", Erased: vector{"1": 1, "b": 1 << 60}}}},
		{States: []*pb.StreamState{{Name: "s", Have: vector{"1": 0}}}},
		{Digests: []*pb.StreamDigest{{Name: "s", Digest: 5}}, Freed: []*pb.StreamDigest{{Name: "s"}}},
		{Inquiry: &pb.StreamInquiry{Id: 1, Names: []string{"s"}}},
		{Summary: &pb.StreamSummary{Groups: make([]uint64, groupCount), LamportFloor: 9}},
		{Buckets: []*pb.StreamBuckets{{Group: 1, Digests: make([]uint64, groupSize)}}},
	} {
		f.Add(append([]byte{kindPacket}, marshal(packet)...))
		for _, frame := range encodeReleased(packet) {
			f.Add(frame)
		}
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		synctest.Test(t, func(t *testing.T) {
			m := newMesh(t)
			m.hold(1)
			m.add(1, "before")
			m.node(1).Receive(2, frame)
			time.Sleep(100 * time.Millisecond)
			m.add(1, "after")
		})
	})
}

func FuzzDecodeRecord(f *testing.F) {
	f.Add(record{digest: 1, maker: "1.0", trimAt: 2, freeAt: 3, postponed: 4, deleted: true, purging: true, purged: 5, gaps: true}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := decodeRecord("s", data)
		if err != nil {
			return
		}
		if again, err := decodeRecord("s", r.encode()); again != r {
			t.Errorf("%+v came back as %+v, %v", r, again, err)
		}
	})
}
