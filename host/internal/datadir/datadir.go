// Package datadir owns a node's data folder: its format version, its lock, its
// secrets, and the files by which the CLI finds a running node.
package datadir

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/gofrs/flock"
)

const (
	formatFile = "FORMAT"
	lockFile   = "meshhost.lock"
	pidFile    = "meshhost.pid"
	urlFile    = "meshhost.url"
	tokenFile  = "token"
)

// Dir is a data folder that this process has locked.
type Dir struct {
	path string

	mu   sync.Mutex
	lock *flock.Flock // nil once closed
}

// Open creates the folder if need be, locks it and writes the PID file. It
// leaves a folder untouched if it is not meshhost's or has a newer format.
func Open(path string) (*Dir, error) {
	if path == "" {
		return nil, errors.New("the data folder's path is empty")
	}
	if err := makeDir(path); err != nil {
		return nil, fmt.Errorf("create data folder %s: %w", path, err)
	}
	if _, err := checkFormat(path); err != nil {
		return nil, err
	}
	lock, err := acquire(path)
	if err != nil {
		return nil, err
	}
	d := &Dir{path: path, lock: lock}
	if err := d.claim(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Dir) claim() error {
	// Another process may have had the folder between the first check and the lock.
	formatted, err := checkFormat(d.path)
	if err != nil {
		return err
	}
	if !formatted {
		if err := writeFile(d.Path(formatFile), formatLabel+strconv.Itoa(Format)); err != nil {
			return err
		}
	}
	return d.writePID()
}

// Path names a file or folder inside the data folder.
func (d *Dir) Path(elem ...string) string {
	return filepath.Join(append([]string{d.path}, elem...)...)
}

// Folder makes a folder inside the data folder, and gives its path.
func (d *Dir) Folder(name string) (string, error) { return d.Path(name), makeDir(d.Path(name)) }

// NewSecret gives 32 random bytes in hex.
func NewSecret() string {
	var random [32]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	return hex.EncodeToString(random[:])
}

// Secret gives the text of the named file, which it first fills with fallback if
// there is none. With an empty fallback, a missing file gives "".
func (d *Dir) Secret(name, fallback string) (string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lock == nil {
		return "", fs.ErrClosed
	}
	path := d.Path(name)
	secret, err := readFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if secret, err = fallback, nil; secret != "" {
			err = writeFile(path, secret)
		}
	case err == nil && !oneLine(secret):
		err = fmt.Errorf("%s must hold one line of UTF-8 text: put a secret in it, or delete it to have one made", path)
	}
	if err != nil {
		return "", err
	}
	return secret, nil
}

// Announce records this process and the URL of its API for Inspect.
func (d *Dir) Announce(url string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lock == nil {
		return fs.ErrClosed
	}
	if err := d.writePID(); err != nil {
		return err
	}
	return writeFile(d.Path(urlFile), url)
}

func (d *Dir) writePID() error { return writeFile(d.Path(pidFile), strconv.Itoa(os.Getpid())) }

// inPlace reports whether the path still leads to the folder that was locked.
func (d *Dir) inPlace() bool {
	locked, err := d.lock.Stat()
	if err != nil {
		return false
	}
	found, err := os.Stat(d.Path(lockFile))
	return err == nil && os.SameFile(locked, found)
}

// Close removes the PID and URL files and unlocks the folder. The lock file
// stays, since deleting it would let two processes lock two different files.
func (d *Dir) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lock == nil {
		return nil
	}
	var err error
	if d.inPlace() { // otherwise the files under this path are another node's
		err = removeAnnouncement(d.path)
	}
	err = errors.Join(err, d.lock.Unlock())
	d.lock = nil
	return err
}
