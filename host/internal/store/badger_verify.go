package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"strings"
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
	// One that is new or torn says nothing.
	if _, err := m.file.ReadAt(data[:], 0); err == nil && crc32.ChecksumIEEE(data[:16]) == binary.BigEndian.Uint32(data[16:]) {
		m.committed, m.flushed = binary.BigEndian.Uint64(data[:]), binary.BigEndian.Uint64(data[8:])
	}
	return m, nil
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

func damage(format string, args ...any) error {
	return fmt.Errorf("%w: "+format, append([]any{ErrDamaged}, args...)...)
}

// classify takes a failure to read the store for damage, unless it is the machine's. Badger passes on only the text.
func classify(err error) error {
	causes := []string{"permission denied", "not permitted", "no space left", "quota", "too many open files", "cannot allocate", "read-only file system", "Access is denied"}
	if err == nil || errors.Is(err, ErrDamaged) || slices.ContainsFunc(causes, func(cause string) bool { return strings.Contains(err.Error(), cause) }) {
		return err
	}
	first, _, _ := strings.Cut(err.Error(), "\n")
	return damage("%s", first)
}

// verify checks an open store against its mark, and reads its large values.
func (b *Badger) verify() error {
	if b.version < b.mark.committed {
		return damage("it ends at write %d of the %d that were synced: a .mem file is cut short or altered", b.version, b.mark.committed)
	}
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
