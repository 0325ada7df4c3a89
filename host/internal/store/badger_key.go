package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/pb"
)

// keyRegistryHeaderSize covers a nonce and a known text, by which Badger tests the key. Records follow.
const keyRegistryHeaderSize = 16 + 12

// indexCacheSize bounds the decrypted indexes and filters of tables. Without
// encryption Badger reads them from the mapped tables instead.
const indexCacheSize = 8 << 20

var (
	errWrongKey     = errors.New("it is encrypted with another key; set key_file to the one with which it was made")
	errNeedsKey     = errors.New("it is encrypted, and no key is given; set key_file to the one with which it was made")
	errNotEncrypted = errors.New("it is not encrypted, and only a new data folder can be; leave key_file unset")
)

// readKeys gives the data keys of the store in dir. It fails unless key, which may be nil, is that
// of the store or there is no store yet. It changes nothing.
func readKeys(dir string, key []byte) (*badger.KeyRegistry, error) {
	if err := checkKeyRegistry(dir); err != nil {
		return nil, err
	}
	try := func(key []byte) (*badger.KeyRegistry, error) {
		// A read-only registry keeps no file open.
		return badger.OpenKeyRegistry(badger.KeyRegistryOptions{Dir: dir, EncryptionKey: key, ReadOnly: true})
	}
	keys, err := try(key)
	if !errors.Is(err, badger.ErrEncryptionKeyMismatch) {
		return keys, err
	}
	if key == nil {
		return nil, errNeedsKey
	}
	_, err = try(nil)
	switch {
	case err == nil:
		return nil, errNotEncrypted
	case errors.Is(err, badger.ErrEncryptionKeyMismatch):
		return nil, errWrongKey
	}
	return nil, err
}

func checkKeyRegistry(dir string) error {
	content, err := os.ReadFile(filepath.Join(dir, badger.KeyRegistryFileName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil // dataKey notices if a file needs it
	}
	if err != nil {
		return err
	}
	if len(content) < keyRegistryHeaderSize {
		return damage("%s is cut short", badger.KeyRegistryFileName)
	}
	tail, err := verifyRecords(content[keyRegistryHeaderSize:])
	if err != nil {
		return damage("%s: %v", badger.KeyRegistryFileName, err)
	}
	if len(tail) > 0 {
		return damage("%s is cut short", badger.KeyRegistryFileName)
	}
	return nil
}

// dataKey gives the key that a file names, or nil if the file is not encrypted.
func dataKey(keys *badger.KeyRegistry, id uint64, file string) (*pb.DataKey, error) {
	key, err := keys.DataKey(id) // a look-up in memory
	if err != nil {
		return nil, damage("%s needs data key %d, which %s does not hold", file, id, badger.KeyRegistryFileName)
	}
	return key, nil
}

func withKey(o badger.Options, key []byte) badger.Options {
	if key == nil {
		return o
	}
	return o.WithEncryptionKey(key).WithIndexCacheSize(indexCacheSize)
}
