package stream

import (
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
)

// The keys of all streams.
const (
	keyTotals = "dv" // a pb.StreamTotals
	keyName   = "dn" // + name: the stream has messages
	keyRecord = "dr" // + bucket + name: a pb.StreamRecord
	keyBucket = "dh" // + bucket: its digest
	keyMaker  = "du" // + user: the number of streams that count against it
	keyTrim   = "dt" // + time + name: the stream is to be trimmed then
	keyFree   = "df" // + time + name: the stream is to be freed then
	keyGaps   = "dg" // + name + a zero byte: the prefix of its feed.Gaps
	keyStream = "ds" // + name + a zero byte + one of the parts

	keyReceipt = "dk" // + name + a zero byte + the digest of an idempotency key: a feed.Receipt
)

// The parts of one stream. The three indexes hold a position in the log.
const (
	partLog     = "m"
	partAuthor  = "a" // + author: its last message, and the last that was trimmed
	partErased  = "e" // a pb.StreamVector
	partByID    = "i" // + id
	partByOrder = "o" // + Lamport time + id
	partByChain = "c" // + author with its length + Lamport time
)

// record is a pb.StreamRecord as a value that can be compared. The fields are explained there.
type record struct {
	digest           uint64
	maker            string
	trimAt, freeAt   int64
	postponed        uint32
	deleted, purging bool
	purged           uint64
	gaps             bool
}

// exists is false for a name that has never been used, or has been freed.
func (r record) exists() bool { return r.digest != 0 }

func (r record) encode() []byte {
	return marshal(&pb.StreamRecord{
		Digest: r.digest, Maker: r.maker, TrimAt: r.trimAt, FreeAt: r.freeAt, Postponed: r.postponed,
		Deleted: r.deleted, Purging: r.purging, Purged: r.purged, Gaps: r.gaps,
	})
}

func decodeRecord(name string, data []byte) (record, error) {
	var r pb.StreamRecord
	if err := proto.Unmarshal(data, &r); err != nil {
		return record{}, fmt.Errorf("read the record of stream %s: %w", name, err)
	}
	return record{
		digest: r.Digest, maker: r.Maker, trimAt: r.TrimAt, freeAt: r.FreeAt, postponed: r.Postponed,
		deleted: r.Deleted, purging: r.Purging, purged: r.Purged, gaps: r.Gaps,
	}, nil
}

// readRecord gives the zero record for a stream that does not exist.
func readRecord(db store.Reader, name string) (record, error) {
	data, _, err := db.Get(recordKey(name))
	if err != nil {
		return record{}, err
	}
	return decodeRecord(name, data)
}

// scanRecords passes visit the records from one key up to another, until it returns false.
func scanRecords(db store.Reader, start, end string, visit func(name string, r record) bool) error {
	var damage error
	err := db.Scan(start, end, func(item store.Item) bool {
		name := item.Key[len(keyRecord)+bucketKeySize:]
		var r record
		r, damage = decodeRecord(name, item.Value)
		return damage == nil && visit(name, r)
	})
	if err != nil {
		return err
	}
	return damage
}

const bucketKeySize = 2

// bucketOf gives the bucket of a stream. It must never change.
func bucketOf(name string) int { return int(xxhash.Sum64String(name) % bucketCount) }

func bucketKey(bucket int) string { return string(binary.BigEndian.AppendUint16(nil, uint16(bucket))) }

func recordKey(name string) string { return keyRecord + bucketKey(bucketOf(name)) + name }

func streamPrefix(name string) string { return keyStream + name + "\x00" }

// marshal encodes a message whose strings are names and authors. Those were checked to be UTF-8, so it can't fail.
func marshal(m proto.Message) []byte {
	data, _ := proto.Marshal(m)
	return data
}
