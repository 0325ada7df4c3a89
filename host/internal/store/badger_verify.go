package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
)

// mark is a file outside the store that says how far it has come. Badger takes a bad
// checksum in a log, or a short manifest, for the end of it, and would open without a
// word. The mark is written after each sync and not synced with it, so it is never ahead.
type mark struct {
	file *os.File // nil if there is none to keep
	// committed is the last version, and flushed the last that was seen in a table.
	committed, flushed uint64
}

const markSize = 20

func openMark(path string) (m mark, err error) {
	if path == "" {
		return m, nil
	}
	if m.file, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return m, err
	}
	var data [markSize]byte
	_, err = m.file.ReadAt(data[:], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return mark{}, errors.Join(err, m.file.Close())
	}
	// One that is new or torn says nothing.
	if err == nil && crc32.ChecksumIEEE(data[:16]) == binary.BigEndian.Uint32(data[16:]) {
		m.committed, m.flushed = binary.BigEndian.Uint64(data[:]), binary.BigEndian.Uint64(data[8:])
	}
	return m, nil
}

// check fails if a store that ends at version is behind the mark.
func (m *mark) check(version uint64) error {
	if version < m.committed {
		return damage("it ends at write %d of the %d that were synced: a .mem file is cut short or altered",
			version, m.committed)
	}
	return nil
}

func (m *mark) write() {
	if m.file != nil {
		data := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(make([]byte, 0, markSize), m.committed), m.flushed)
		_, _ = m.file.WriteAt(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)), 0) // a mark that lags is only less strict
	}
}

func (m *mark) close() {
	if m.file != nil {
		_, _ = m.file.Sync(), m.file.Close() // likewise
	}
}

func (b *Badger) flushedVersion() (version uint64) {
	for _, t := range b.db.Tables() {
		version = max(version, t.MaxVersion)
	}
	return version
}

// syncMark bounds how far the mark can lag after a loss of power.
func (b *Badger) syncMark() {
	flushed := b.flushedVersion()
	b.writeMu.Lock()
	b.mark.flushed = flushed
	b.mark.write()
	b.writeMu.Unlock()
	if b.mark.file != nil {
		_ = b.mark.file.Sync()
	}
}

// damage is for positive evidence only: bytes that were read and are wrong, or a file that must exist and
// does not. A node gives up a damaged store, so a failure to read one must never be reported this way.
func damage(format string, args ...any) error {
	return fmt.Errorf("%w: "+format, append([]any{ErrDamaged}, args...)...)
}

// checkFiles looks for damage before Badger opens the store, and changes nothing. Badger flattens its
// errors to text, so none of them can be told from a passing fault of the machine, and none counts as damage.
func (b *Badger) checkFiles(key []byte) error {
	keys, err := readKeys(b.dir, key)
	if err != nil {
		return err
	}
	manifest, err := b.readManifest()
	if err != nil {
		return err
	}
	flushed, err := b.checkTables(manifest, keys)
	if err != nil {
		return err
	}
	if err := b.checkLogs(flushed, keys); err != nil {
		return err
	}
	return b.checkValueLogs(keys)
}

// finishOpening verifies a store that Badger has opened, and only then writes to it.
func (b *Badger) finishOpening() error {
	// What Badger left out would look like damage to the checks below.
	if err := b.log.fault(); err != nil {
		return err
	}
	if err := b.mark.check(b.version); err != nil {
		return err
	}
	if err := b.checkLargeValues(); err != nil {
		return err
	}
	if err := syncDir(b.dir); err != nil {
		return err
	}
	if err := syncDir(filepath.Join(b.dir, "..")); err != nil {
		return err
	}
	return b.undoPending()
}

// checkLargeValues reads every chunk. The value log is mapped by now, so a chunk comes back empty only
// if its file is missing or short or its checksum fails. A failed read of a mapping ends the process.
func (b *Badger) checkLargeValues() error {
	txn := b.db.NewTransactionAt(b.version, false)
	defer txn.Discard()
	for chunk := range newest(txn, chunkPrefix, PrefixEnd(chunkPrefix), 0) {
		if chunk.IsDeletedOrExpired() {
			continue
		}
		size := 0
		if err := chunk.Value(func(data []byte) error { size = len(data); return nil }); err != nil || size == 0 {
			// It may be garbage that has come back, so its item decides.
			_, key := chunkOwner(chunk.Key())
			entry, err := lookup(txn, itemKey(key))
			if entry != nil {
				_, _, err = readValue(txn, key, entry)
			}
			if err != nil {
				return err
			}
		}
		b.touch(size)
	}
	return nil
}
