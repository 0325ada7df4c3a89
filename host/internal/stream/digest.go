package stream

import (
	"encoding/binary"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
)

// Nodes find the streams in which they differ by descending a tree of digests:
//
//  1. A sends B the digest of each group of buckets. If all are equal, the round ends here.
//  2. B answers with the digests of the buckets in groups that differ.
//  3. A answers with the digests of the streams in buckets that differ.
//  4. B answers with its state of the streams that differ, and A sends what B lacks.
//
// Steps 2 and 3 are bounded, and pick at random, so a difference that lasts hides no other.
const (
	groupCount  = 128
	groupSize   = 128
	bucketCount = groupCount * groupSize

	gossipPause     = 200 * time.Millisecond
	groupsPerRound  = 32
	bucketsPerRound = 512
	streamsPerRound = 2 * releasedLimit
)

// digestTree has the sums of the streams' digests, by bucket and by group. It runs ahead of the disk by a turn,
// which at worst makes a round find nothing to send.
type digestTree struct {
	groups  [groupCount]atomic.Uint64
	buckets [bucketCount]atomic.Uint64
}

func (d *digestTree) load(db store.Reader) error {
	return store.Prefixed{Prefix: keyBucket, Base: db}.Scan("", "", func(item store.Item) bool {
		d.add(int(binary.BigEndian.Uint16([]byte(item.Key))), binary.BigEndian.Uint64(item.Value))
		return true
	})
}

func (d *digestTree) add(bucket int, change uint64) (sum uint64) {
	d.groups[bucket/groupSize].Add(change)
	return d.buckets[bucket].Add(change)
}

// replace follows a change of one stream's digest. It runs on the Writer.
func (d *digestTree) replace(t *feed.Turn, name string, old, next uint64) {
	if old == next {
		return
	}
	bucket := bucketOf(name)
	sum := d.add(bucket, bucketTerm(name, next)-bucketTerm(name, old))
	if sum == 0 {
		t.Delete(keyBucket + bucketKey(bucket))
		return
	}
	t.Put(keyBucket+bucketKey(bucket), []byte(feed.Number(sum)))
}

func bucketTerm(name string, digest uint64) uint64 {
	if digest == 0 {
		return 0
	}
	return xxhash.Sum64String(name + feed.Number(digest))
}

func loadAll(sums []atomic.Uint64) []uint64 {
	values := make([]uint64, len(sums))
	for i := range sums {
		values[i] = sums[i].Load()
	}
	return values
}

// gossiper gives a function that opens a comparison with one peer after another.
func (s *Service) gossiper() func() error {
	round := 0
	return func() error {
		peers := s.Peers()
		if len(peers) == 0 {
			return nil
		}
		round++
		packet, err := s.opening()
		if err != nil {
			return err
		}
		s.send(peers[round%len(peers)], packet)
		return nil
	}
}

// opening gives the first packet of a comparison. Under peer protocol 1 that lists every stream.
func (s *Service) opening() (*pb.StreamPacket, error) {
	packet := &pb.StreamPacket{}
	if !s.upgraded() {
		return packet, s.listDigests(packet, keyRecord)
	}
	lamportFloor, _ := s.totals.floors()
	packet.Summary = &pb.StreamSummary{Groups: loadAll(s.digests.groups[:]), LamportFloor: lamportFloor}
	return packet, nil
}

// listDigests adds the digests of the streams whose records have a prefix.
func (s *Service) listDigests(packet *pb.StreamPacket, prefix string) error {
	return scanRecords(s.Writer.Store, prefix, store.PrefixEnd(prefix), func(name string, r record) bool {
		packet.Digests = append(packet.Digests, &pb.StreamDigest{Name: name, Digest: r.digest})
		return len(packet.Digests) < maxNames
	})
}

func (s *Service) receiveSummary(from uint64, summary *pb.StreamSummary) {
	s.totals.witness(summary.LamportFloor)
	var differing []int
	for group, theirs := range summary.Groups {
		if theirs != 0 && theirs != s.digests.groups[group].Load() {
			differing = append(differing, group)
		}
	}
	reply := &pb.StreamPacket{}
	for _, group := range sample(differing, groupsPerRound) {
		digests := loadAll(s.digests.buckets[group*groupSize:][:groupSize])
		reply.Buckets = append(reply.Buckets, &pb.StreamBuckets{Group: uint32(group), Digests: digests})
	}
	if len(reply.Buckets) > 0 {
		s.send(from, reply)
	}
}

func (s *Service) receiveBuckets(from uint64, groups []*pb.StreamBuckets) error {
	var differing []int
	for _, group := range groups {
		for i, theirs := range group.Digests {
			bucket := int(group.Group)*groupSize + i
			if ours := s.digests.buckets[bucket].Load(); ours != 0 && ours != theirs {
				differing = append(differing, bucket)
			}
		}
	}
	reply := &pb.StreamPacket{}
	for _, bucket := range sample(differing, bucketsPerRound) {
		if len(reply.Digests) >= streamsPerRound {
			break
		}
		if err := s.listDigests(reply, keyRecord+bucketKey(bucket)); err != nil {
			return err
		}
	}
	if len(reply.Digests) > 0 {
		s.send(from, reply)
	}
	return nil
}

// differing gives the streams whose digests are not those of a peer.
func (s *Service) differing(digests []*pb.StreamDigest) (names []string, err error) {
	for _, theirs := range digests {
		ours, err := readRecord(s.Writer.Store, theirs.Name)
		if err != nil {
			return nil, err
		}
		if ours.digest != theirs.Digest {
			names = append(names, theirs.Name)
		}
	}
	return names, nil
}

// sample shuffles numbers, and gives the first ones.
func sample(numbers []int, count int) []int {
	rand.Shuffle(len(numbers), func(i, j int) { numbers[i], numbers[j] = numbers[j], numbers[i] })
	return numbers[:min(len(numbers), count)]
}
