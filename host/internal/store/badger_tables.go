package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"github.com/dgraph-io/ristretto/v2"
	"google.golang.org/protobuf/proto"
)

// checkTables verifies every table that the manifest names, and gives the last version in them.
// Badger would end the process over a damaged table, and delete those that a damaged manifest leaves out.
func (b *Badger) checkTables(manifest badger.Manifest, keys *badger.KeyRegistry) (flushed uint64, err error) {
	config := &ristretto.Config[uint64, *fb.TableIndex]{NumCounters: 100, MaxCost: indexCacheSize, BufferItems: 64}
	indexes, err := ristretto.NewCache(config)
	if err != nil {
		return 0, err
	}
	defer indexes.Close()
	// Tables are read and not mapped, so that a failed read is an error and not a fatal signal.
	var content bytes.Buffer
	for id, listed := range manifest.Tables {
		name := table.IDToFilename(id)
		err := readInto(&content, table.NewFilename(id, b.dir))
		if errors.Is(err, fs.ErrNotExist) {
			return 0, damage("%s is missing, though the %s names it", name, badger.ManifestFilename)
		}
		if err != nil {
			return 0, err
		}
		key, err := dataKey(keys, listed.KeyID, name)
		if err != nil {
			return 0, err
		}
		version, err := verifyTable(content.Bytes(), id, table.Options{
			ChkMode: options.OnBlockRead, BlockSize: b.options().BlockSize, Compression: listed.Compression,
			DataKey: key, IndexCache: indexes, ReadOnly: true,
		})
		if err != nil {
			return 0, damage("%s: %v", name, err)
		}
		flushed = max(flushed, version)
	}
	if flushed < b.mark.flushed {
		return 0, damage("its tables end at write %d, not %d: the %s is cut short or altered",
			flushed, b.mark.flushed, badger.ManifestFilename)
	}
	return flushed, nil
}

// readInto replaces what buffer holds with the content of a file.
func readInto(buffer *bytes.Buffer, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	buffer.Reset()
	_, err = buffer.ReadFrom(file)
	return err
}

// verifyTable gives the last version in a table. It does no I/O, so any error is a fault in the content.
func verifyTable(content []byte, id uint64, o table.Options) (version uint64, err error) {
	if err := verifyIndex(content); err != nil {
		return 0, err
	}
	errBlock := errors.New("one of its blocks fails its checksum")
	defer func() {
		if recover() != nil { // Badger panics on most bad blocks
			err = errBlock
		}
	}()
	t, err := table.OpenInMemoryTable(content, id, &o)
	if err != nil || t.VerifyChecksum() != nil {
		return 0, errBlock
	}
	return t.MaxVersion(), nil
}

// verifyIndex checks the end of a table, which is its index and then that index's checksum.
func verifyIndex(content []byte) error {
	rest, encodedSum, hasSum := cutLastField(content)
	_, index, hasIndex := cutLastField(rest)
	if !hasSum || !hasIndex {
		return errors.New("it is cut short, or its footer is wrong")
	}
	var sum pb.Checksum
	err := proto.Unmarshal(encodedSum, &sum)
	if err != nil || len(index) == 0 || sum.GetAlgo() != pb.Checksum_CRC32C || y.VerifyChecksum(index, &sum) != nil {
		return errors.New("its index fails its checksum")
	}
	return nil
}

// cutLastField takes from the end of data a field that is followed by its length.
func cutLastField(data []byte) (rest, field []byte, ok bool) {
	end := int64(len(data)) - 4
	if end < 0 {
		return nil, nil, false
	}
	start := end - int64(binary.BigEndian.Uint32(data[end:]))
	if start < 0 {
		return nil, nil, false
	}
	return data[:start], data[start:end], true
}
