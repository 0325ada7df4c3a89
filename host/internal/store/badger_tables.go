package store

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"github.com/dgraph-io/ristretto/v2"
	"github.com/dgraph-io/ristretto/v2/z"
	"google.golang.org/protobuf/proto"
)

// checkTables reads every table before Badger does. That would end the process over a
// damaged one, and delete those that a damaged manifest leaves out.
func (b *Badger) checkTables(key []byte) error {
	file, err := os.Open(filepath.Join(b.dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) && b.mark.committed > 0 {
		return damage("its file %s is missing", badger.ManifestFilename)
	} else if err != nil {
		return nil //nolint:nilerr // the store is new, or Badger will fail on it too
	}
	defer file.Close()
	manifest, _, err := badger.ReplayManifestFile(file, 0, b.options())
	if err != nil {
		return damage("%s: %v", badger.ManifestFilename, err)
	}
	keys, err := badger.OpenKeyRegistry(badger.KeyRegistryOptions{Dir: b.dir, EncryptionKey: key, ReadOnly: true})
	if err != nil {
		return err
	}
	indexes, err := ristretto.NewCache(&ristretto.Config[uint64, *fb.TableIndex]{NumCounters: 100, MaxCost: indexCacheSize, BufferItems: 64})
	if err != nil {
		return err
	}
	defer indexes.Close()
	var flushed uint64
	for id, listed := range manifest.Tables {
		o := table.Options{ChkMode: options.OnBlockRead, BlockSize: b.options().BlockSize, Compression: listed.Compression, IndexCache: indexes, ReadOnly: true}
		var version uint64
		if o.DataKey, err = keys.DataKey(listed.KeyID); err == nil {
			version, err = checkTable(table.NewFilename(id, b.dir), o)
		}
		if flushed = max(flushed, version); err != nil {
			return fmt.Errorf("%s: %w", table.IDToFilename(id), err)
		}
	}
	if flushed < b.mark.flushed {
		return damage("its tables end at write %d, not %d: the %s is cut short or altered", flushed, b.mark.flushed, badger.ManifestFilename)
	}
	return nil
}

// checkTable gives the last version in a table that is sound.
func checkTable(path string, o table.Options) (version uint64, err error) {
	if err := checkFooter(path); err != nil {
		return 0, err
	}
	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return 0, err
	}
	defer func() {
		if _ = file.Close(-1); recover() != nil { // it was only read
			err = errors.New("one of its blocks fails its checksum")
		}
	}()
	t, err := table.OpenTable(file, o)
	if err != nil {
		return 0, err
	}
	return t.MaxVersion(), t.VerifyChecksum()
}

// checkFooter verifies a table's index. The table ends with that and its checksum, each followed by its length.
func checkFooter(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	end, err := file.Seek(0, io.SeekEnd)
	last := func(size int64) []byte {
		if end -= size; end < 0 || err != nil {
			err = cmp.Or(err, errors.New("it is cut short, or its footer is wrong"))
			return make([]byte, 4)
		}
		data := make([]byte, size)
		_, err = file.ReadAt(data, end)
		return data
	}
	sum := last(int64(binary.BigEndian.Uint32(last(4))))
	index := last(int64(binary.BigEndian.Uint32(last(4))))
	var want pb.Checksum
	if err = cmp.Or(err, proto.Unmarshal(sum, &want)); err == nil && (len(index) == 0 || want.GetAlgo() != pb.Checksum_CRC32C || y.VerifyChecksum(index, &want) != nil) {
		err = errors.New("its index fails its checksum")
	}
	return err
}
