package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/gofrs/flock"
)

const (
	// lockPatience outlasts a killed process that is still exiting.
	lockPatience = time.Second
	// pidPatience is how long a process that has the lock gets to write its PID.
	pidPatience = time.Second
	retryEvery  = 2 * time.Millisecond
)

// acquire locks the folder for this process.
func acquire(path string) (*flock.Flock, error) {
	lock := flock.New(filepath.Join(path, lockFile), flock.SetPermissions(0o600))
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(retryEvery) {
		unowned, err := clearStale(path, lock)
		locked := false
		if unowned && err == nil {
			locked, err = lock.TryLock()
		}
		if err != nil {
			return nil, fmt.Errorf("lock data folder %s: %w", path, err)
		}
		if locked {
			return lock, nil
		}
		// If no node has the folder, the locks in the way are Inspect's, which are brief.
		if late := time.Since(deadline); late < 0 || unowned && late < 10*lockPatience {
			continue
		}
		if pid := readPID(path); pid != 0 {
			return nil, fmt.Errorf("data folder %s is locked by process %d", path, pid)
		}
		return nil, fmt.Errorf("data folder %s is locked by another process", path)
	}
}

// clearStale removes a dead node's PID and URL files, if no node has the folder.
// It holds the lock shared, so that Inspect never takes them for a live node's.
func clearStale(path string, lock *flock.Flock) (unowned bool, err error) {
	if unowned, err = lock.TryRLock(); !unowned {
		return false, err
	}
	return true, errors.Join(removeAnnouncement(path), lock.Unlock())
}

func removeAnnouncement(path string) error {
	return errors.Join(removeFile(filepath.Join(path, urlFile)), removeFile(filepath.Join(path, pidFile)))
}

// held reports whether a node has the folder's lock.
func held(path string) (bool, error) {
	probe := flock.New(filepath.Join(path, lockFile), flock.SetFlag(os.O_RDONLY))
	free, err := probe.TryRLock()
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return !free, probe.Unlock()
}

// readPID gives the number in the PID file, or 0 if there is none.
func readPID(path string) int {
	text, err := readFile(filepath.Join(path, pidFile))
	if err != nil {
		return 0
	}
	pid, err := strconv.Atoi(text)
	if err != nil {
		return 0
	}
	return max(pid, 0)
}

// Info is what a data folder tells about its node.
type Info struct {
	// Running is whether a process holds the folder's lock.
	Running bool
	// PID is that process. It is 0 if none runs, or if the PID file was deleted.
	PID int
	// URL is the node's API. It is empty unless the node runs and listens.
	URL string
	// Token is the admin token, if the folder keeps one.
	Token string
}

// Inspect looks at a data folder without changing it. A missing folder gives
// the zero Info.
func Inspect(path string) (Info, error) {
	info, err := inspect(path)
	if err != nil {
		return Info{}, fmt.Errorf("inspect data folder %s: %w", path, err)
	}
	return info, nil
}

func inspect(path string) (info Info, err error) {
	// The lock is held without a PID file for a moment as a node starts and stops.
	for deadline := time.Now().Add(pidPatience); ; time.Sleep(retryEvery) {
		if info.Running, err = held(path); err != nil {
			return info, err
		}
		if !info.Running {
			break
		}
		if info.PID = readPID(path); info.PID != 0 || time.Now().After(deadline) {
			break
		}
	}
	if info.Running {
		if info.URL, err = readOptional(filepath.Join(path, urlFile)); err != nil {
			return info, err
		}
	}
	info.Token, err = readOptional(filepath.Join(path, tokenFile))
	return info, err
}
