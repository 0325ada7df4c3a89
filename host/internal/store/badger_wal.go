package store

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/y"
)

// Badger's write-ahead logs (.mem) and value logs (.vlog) have one format. A file starts with the id of
// its data key and a nonce. Each entry is two bytes of flags, three varints (the key's length, the
// value's length and the expiry), the key, the value, and a checksum of all those.
const (
	logKeyIDSize       = 8
	logHeaderSize      = logKeyIDSize + 12
	maxEntryHeaderSize = 2 + 3*binary.MaxVarintLen64
	// endOfCommit flags the entry that ends a transaction. Its value is the version, in decimal.
	endOfCommit = 1 << 7
)

// checkLogs verifies that the write-ahead logs hold every commit from the tables' last up to the mark.
// Badger takes a bad entry for the end of its log and cuts off the rest, so this must come before it opens.
func (b *Badger) checkLogs(flushed uint64, keys *badger.KeyRegistry) error {
	names, err := listLogs(b.dir, ".mem")
	if err != nil {
		return err
	}
	reached := flushed
	for _, name := range names {
		for entry, err := range readLog(filepath.Join(b.dir, name), keys) {
			if err != nil {
				return err
			}
			if entry.flags&endOfCommit == 0 {
				continue
			}
			version, err := strconv.ParseUint(string(entry.value), 10, 64)
			if err != nil {
				return errUndecryptable(name)
			}
			if version > reached+1 {
				return damage("it lacks the writes %d to %d: a file before %s is missing, cut short or altered",
					reached+1, version-1, name)
			}
			reached = max(reached, version)
		}
	}
	return b.mark.check(reached)
}

// checkValueLogs reads the first entry of each value log, and all of the last, which Badger replays as it opens.
func (b *Badger) checkValueLogs(keys *badger.KeyRegistry) error {
	names, err := listLogs(b.dir, ".vlog")
	if err != nil {
		return err
	}
	for i, name := range names {
		for entry, err := range readLog(filepath.Join(b.dir, name), keys) {
			if err != nil {
				return err
			}
			if !isChunkKey(entry.key) {
				return errUndecryptable(name)
			}
			if i < len(names)-1 {
				break
			}
		}
	}
	return nil
}

// isChunkKey tells a chunk's key from random bytes. The top two bytes of its version and of its index are zero.
func isChunkKey(key []byte) bool {
	const zeros = "\x00\x00"
	return len(key) >= chunkKeyHeader && bytes.HasPrefix(key, []byte(chunkPrefix+zeros)) &&
		bytes.HasPrefix(key[len(chunkPrefix)+8:], []byte(zeros))
}

// errUndecryptable is for an entry that passes its checksum and makes no sense. No checksum covers the
// header of a log, and with a wrong one Badger would give out random bytes as values.
func errUndecryptable(name string) error {
	return damage("%s: its entries do not decrypt, so its header is altered", name)
}

// listLogs names the numbered files with an extension, oldest first.
func listLogs(dir, extension string) ([]string, error) {
	files, err := listFiles(dir, extension)
	if err != nil {
		return nil, err
	}
	files = slices.DeleteFunc(files, func(file fs.FileInfo) bool {
		_, err := strconv.ParseUint(strings.TrimSuffix(file.Name(), extension), 10, 32)
		return err != nil // it is not Badger's, so it says nothing about the store
	})
	var names []string
	for _, file := range files {
		names = append(names, file.Name())
	}
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	return names, nil
}

// logEntry is decrypted, and valid until the next is read.
type logEntry struct {
	flags      byte
	key, value []byte
}

// readLog yields the entries of a log, up to the first that is incomplete or fails its checksum.
func readLog(path string, keys *badger.KeyRegistry) iter.Seq2[logEntry, error] {
	return func(yield func(logEntry, error) bool) {
		err := scanLog(path, keys, func(entry logEntry) bool { return yield(entry, nil) })
		if err != nil {
			yield(logEntry{}, err)
		}
	}
}

func scanLog(path string, keys *badger.KeyRegistry, visit func(logEntry) bool) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.Size() < logHeaderSize {
		return nil
	}
	r := logReader{in: bufio.NewReader(file), name: info.Name(), size: info.Size(), offset: logHeaderSize}
	var header [logHeaderSize]byte
	if _, err := io.ReadFull(r.in, header[:]); err != nil {
		return err
	}
	r.nonce = header[logKeyIDSize:]
	r.key, err = dataKey(keys, binary.BigEndian.Uint64(header[:]), r.name)
	if err != nil {
		return err
	}
	for {
		entry, found, err := r.next()
		if err != nil || !found || !visit(entry) {
			return err
		}
	}
}

// logReader reads the entries of one log.
type logReader struct {
	in           *bufio.Reader
	name         string
	size, offset int64
	key          *pb.DataKey // nil if the log is not encrypted
	nonce        []byte
	buffer       []byte
}

// next finds no entry at the end of the log, which may be torn.
func (r *logReader) next() (entry logEntry, found bool, err error) {
	header, err := r.in.Peek(maxEntryHeaderSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return entry, false, err
	}
	headerSize := 2
	var fields [3]uint64
	for i := range fields {
		rest := header[min(headerSize, len(header)):]
		value, n := binary.Uvarint(rest)
		if n < 0 { // a torn write leaves zeros, which end a varint
			return entry, false, damage("%s: the entry at byte %d is altered", r.name, r.offset)
		}
		if n == 0 {
			return entry, false, nil
		}
		fields[i] = value
		headerSize += n
	}
	keySize, valueSize, left := fields[0], fields[1], uint64(r.size-r.offset)
	size := uint64(headerSize) + keySize + valueSize + crc32.Size
	if keySize > left || valueSize > left || size > left {
		return entry, false, nil
	}
	r.buffer = slices.Grow(r.buffer[:0], int(size))[:size]
	if _, err := io.ReadFull(r.in, r.buffer); err != nil {
		return entry, false, err
	}
	summed, sum := r.buffer[:size-crc32.Size], r.buffer[size-crc32.Size:]
	if crc32.Checksum(summed, y.CastagnoliCrcTable) != binary.BigEndian.Uint32(sum) {
		return entry, false, nil
	}
	body := summed[headerSize:]
	if r.key != nil {
		iv := binary.BigEndian.AppendUint32(slices.Clone(r.nonce), uint32(r.offset))
		if err := y.XORBlock(body, body, r.key.Data, iv); err != nil {
			return entry, false, err
		}
	}
	entry = logEntry{flags: summed[0], key: body[:keySize], value: body[keySize:]}
	r.offset += int64(size)
	return entry, true, nil
}
