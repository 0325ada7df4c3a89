package store

import (
	"errors"

	"github.com/dgraph-io/badger/v4"
)

// indexCacheSize bounds the decrypted indexes and filters of tables. Without
// encryption Badger reads them from the mapped tables instead.
const indexCacheSize = 8 << 20

var (
	errWrongKey     = errors.New("it is encrypted with another key; set key_file to the one with which it was made")
	errNeedsKey     = errors.New("it is encrypted, and no key is given; set key_file to the one with which it was made")
	errNotEncrypted = errors.New("it is not encrypted, and only a new data folder can be; leave key_file unset")
)

// checkKey fails unless key, which may be nil, is that of the store in dir or
// there is no store yet. It changes nothing.
func checkKey(dir string, key []byte) error {
	try := func(key []byte) error {
		_, err := badger.OpenKeyRegistry(badger.KeyRegistryOptions{Dir: dir, EncryptionKey: key, ReadOnly: true}) // which leaves nothing open
		return err
	}
	switch err := try(key); {
	case !errors.Is(err, badger.ErrEncryptionKeyMismatch):
		return classify(err)
	case key == nil:
		return errNeedsKey
	case try(nil) == nil:
		return errNotEncrypted
	default:
		return errWrongKey
	}
}

func withKey(o badger.Options, key []byte) badger.Options {
	if key == nil {
		return o
	}
	return o.WithEncryptionKey(key).WithIndexCacheSize(indexCacheSize)
}
