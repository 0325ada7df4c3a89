package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/meshhost/meshhost/host/internal/limits"
)

// checkFileSizeLimit fails if the process may not make a file as large as the store's largest. Badger gives a
// value-log file twice its nominal size.
func checkFileSizeLimit(dir string) error {
	need := 2 * max(valueLogSize, tableSize(dir))
	if limit := limits.FileSize(); limit < need {
		return fmt.Errorf("the process's limit on file size is %d KiB, and the store needs %d KiB; "+
			"raise it (ulimit -f, LimitFSIZE)", limit>>10, need>>10)
	}
	return nil
}

// openFiles checks that the files which the store writes to are still those that its next start will find. Writes to
// a file that was deleted, or whose folder was moved or unmounted, go on succeeding.
type openFiles struct {
	dir string
	// lock is the lock file as it was at the start. It tells the store's folder from another with the same path.
	lock fs.FileInfo

	mu                 sync.Mutex
	writeLog, valueLog logFile
	// probed is when checkWritable last looked.
	probed time.Time
}

// logFile follows the newest of a series of numbered files. Badger deletes a file only after it has made the next.
type logFile struct {
	digits    int
	extension string
	number    int
}

func watchFiles(dir string) (*openFiles, error) {
	lock, err := os.Stat(filepath.Join(dir, "LOCK"))
	if err != nil {
		return nil, err
	}
	f := &openFiles{
		dir: dir, lock: lock,
		writeLog: logFile{digits: 5, extension: ".mem"}, valueLog: logFile{digits: 6, extension: ".vlog"},
	}
	return f, errors.Join(f.writeLog.findNewer(dir), f.valueLog.findNewer(dir))
}

// checkPresent fails unless the folder and the write-ahead log are in place and, if all is set, the value log and the
// manifest too.
func (f *openFiles) checkPresent(all bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	lock, err := os.Stat(filepath.Join(f.dir, "LOCK"))
	if err == nil && !os.SameFile(lock, f.lock) {
		err = errors.New("another folder has taken its place")
	}
	if err == nil {
		err = f.writeLog.check(f.dir)
	}
	if err == nil && all {
		err = f.valueLog.check(f.dir)
	}
	if err == nil && all {
		_, err = os.Stat(filepath.Join(f.dir, badger.ManifestFilename))
	}
	if err != nil {
		return fmt.Errorf("the store in %s was deleted, moved, unmounted or made unreadable while in use: %w", f.dir, err)
	}
	return nil
}

// checkWritable fails if the folder or its volume has turned read-only. A write through a memory map would find that
// out by a fatal signal, or not at all. It looks at most once in freeSpaceTTL.
func (f *openFiles) checkWritable() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.probed) < freeSpaceTTL {
		return nil
	}
	f.probed = time.Now()
	err := probeWrite(f.dir, f.writeLog.path(f.dir, f.writeLog.number))
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO) {
		return fmt.Errorf("the store in %s can no longer be written: %w", f.dir, err)
	}
	return nil // a missing file is for checkPresent to judge, and a lack of descriptors may pass
}

func (l *logFile) path(dir string, number int) string {
	return filepath.Join(dir, fmt.Sprintf("%0*d%s", l.digits, number, l.extension))
}

// check fails unless the file that it follows, or a later one, exists.
func (l *logFile) check(dir string) error {
	for {
		if _, err := os.Stat(l.path(dir, l.number+1)); err != nil {
			break
		}
		l.number++
	}
	_, err := os.Stat(l.path(dir, l.number))
	if errors.Is(err, fs.ErrNotExist) {
		return l.findNewer(dir)
	}
	return err
}

// findNewer moves on to the newest file in the folder, and fails if that is no later than the one it followed.
func (l *logFile) findNewer(dir string) error {
	// A listing can miss both a file that is being deleted and its successor.
	const attempts = 3
	followed := l.number
	for range attempts {
		files, err := listFiles(dir, l.extension)
		if err != nil {
			return err
		}
		for _, file := range files {
			if number, err := strconv.Atoi(strings.TrimSuffix(file.Name(), l.extension)); err == nil {
				l.number = max(l.number, number)
			}
		}
		if l.number > followed {
			return nil
		}
	}
	return fmt.Errorf("%s is missing", l.path(dir, followed))
}

// Check gives the reason why the store has stopped for good, or nil. It looks at the store's files, so it notices
// their loss in a store that nobody writes to.
func (b *Badger) Check() error {
	if err := b.guard.err(); err != nil {
		return err
	}
	err := b.files.checkPresent(true)
	if err == nil {
		err = b.files.checkWritable()
	}
	if err != nil {
		b.guard.halt(err)
	}
	return b.guard.err()
}
