package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/y"
)

const (
	// A manifest starts with manifestMagic and four bytes of format version. Records follow.
	manifestMagic      = "Bdgr"
	manifestHeaderSize = 8
	// A record of the manifest or the key registry starts with its length and its checksum.
	recordHeaderSize = 8
)

// readManifest gives the list of the store's tables, which is empty for a new store.
func (b *Badger) readManifest() (badger.Manifest, error) {
	path := filepath.Join(b.dir, badger.ManifestFilename)
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return badger.Manifest{}, b.checkIsNew()
	}
	if err != nil {
		return badger.Manifest{}, err
	}
	if err := verifyManifest(content); err != nil {
		return badger.Manifest{}, damage("%s: %v", badger.ManifestFilename, err)
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return badger.Manifest{}, err
	}
	defer file.Close()
	// If Badger can't sync the manifest, it deletes the table that it has just named there.
	// A disk in that state must be found out before Badger writes to it.
	if err := file.Sync(); err != nil {
		return badger.Manifest{}, err
	}
	manifest, _, err := badger.ReplayManifestFile(file, 0, b.options())
	if err != nil {
		return badger.Manifest{}, fmt.Errorf("read %s: %w", badger.ManifestFilename, explain(err))
	}
	return manifest, nil
}

// checkIsNew fails if a store without a manifest shows that it had one. Badger makes that file
// before any other, and without it would delete every table.
func (b *Badger) checkIsNew() error {
	files, err := listFiles(b.dir, ".sst", ".mem", ".vlog")
	if err != nil {
		return err
	}
	if len(files) > 0 || b.mark.committed > 0 {
		return damage("its file %s is missing", badger.ManifestFilename)
	}
	return nil
}

// verifyManifest accepts a last record that is incomplete, as a crash may leave it.
func verifyManifest(content []byte) error {
	if len(content) < manifestHeaderSize || !bytes.HasPrefix(content, []byte(manifestMagic)) {
		return errors.New("its header is cut short or altered")
	}
	tail, err := verifyRecords(content[manifestHeaderSize:])
	if err != nil {
		return err
	}
	if len(tail) >= recordHeaderSize && int64(binary.BigEndian.Uint32(tail)) > int64(len(content)) {
		return errors.New("a record is longer than the file")
	}
	return nil
}

// verifyRecords checks each complete record, and gives the bytes that follow the last.
func verifyRecords(data []byte) (tail []byte, err error) {
	for len(data) >= recordHeaderSize {
		end := recordHeaderSize + int64(binary.BigEndian.Uint32(data))
		if end > int64(len(data)) {
			break
		}
		if crc32.Checksum(data[recordHeaderSize:end], y.CastagnoliCrcTable) != binary.BigEndian.Uint32(data[4:]) {
			return nil, errors.New("a record fails its checksum")
		}
		data = data[end:]
	}
	return data, nil
}

// explain corrects an error that Badger gives for a manifest whose header is known to be sound.
// Badger reports a failed first read as a wrong header, and drops the cause.
func explain(err error) error {
	if err.Error() == "manifest has bad magic" {
		return fmt.Errorf("the system failed a read of %s, whose content is sound", badger.ManifestFilename)
	}
	return err
}
