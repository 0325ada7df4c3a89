package store

import (
	"encoding/binary"
)

// The first byte of a key in Badger says what it is.
const (
	// chunkPrefix + version + index + key holds a part of a large value.
	chunkPrefix = "c"
	// fillerKey holds bytes that serve only to fill a memtable.
	fillerKey = "f"
	// itemPrefix + key holds an item's value, or a reference to its chunks.
	itemPrefix = "i"
	// pendingKey exists while a batch is partly written, and holds the version before it.
	pendingKey = "p"
	// versionKey is in every commit, so that no compaction can make the store seem to end earlier than it does.
	versionKey = "v"
)

// A large value is kept in the value log as chunks, and its item holds only a
// reference. Badger's collector can bring back a deleted entry of the value
// log: it copies the entry to the top of the tree, while a compaction drops the
// tombstone at the bottom. A chunk that comes back is mere garbage, where an
// item would be wrong data.
const (
	largeValue = 64 << 10
	chunkSize  = 1 << 20
	// metaReference is the user byte of an item that holds a reference.
	metaReference = 1
)

// reference names the chunks of one large value.
type reference struct {
	// version tells this value from others that its key has had.
	version uint64
	size    int
}

func (r reference) encode() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, r.version), uint64(r.size))
}

func decodeReference(data []byte) (reference, error) {
	if len(data) != 16 {
		return reference{}, damage("a reference has %d bytes", len(data))
	}
	return reference{version: binary.BigEndian.Uint64(data), size: int(binary.BigEndian.Uint64(data[8:]))}, nil
}

const chunkKeyHeader = len(chunkPrefix) + 8 + 4

func chunkKey(version uint64, index int, key string) []byte {
	k := append(make([]byte, 0, chunkKeyHeader+len(key)), chunkPrefix...)
	k = binary.BigEndian.AppendUint64(k, version)
	k = binary.BigEndian.AppendUint32(k, uint32(index))
	return append(k, key...)
}

// chunkOwner gives the value that the chunk under k is a part of.
func chunkOwner(k []byte) (version uint64, key string) {
	return binary.BigEndian.Uint64(k[len(chunkPrefix):]), string(k[chunkKeyHeader:])
}

func itemKey(key string) []byte {
	return append(append(make([]byte, 0, len(itemPrefix)+len(key)), itemPrefix...), key...)
}
