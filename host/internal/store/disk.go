package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

// Badger writes through memory maps, where a full disk is a fatal signal and
// not an error. So room is checked beforehand, and some is always left over.
const (
	// writeReserve is left by every write, for the flushes and compactions it sets off.
	writeReserve = 64 << 20
	// openReserve is lower, so that a store which has filled its disk still opens for reading.
	openReserve = 32 << 20
	// compactionReserve is left by every compaction, so that the store can always be opened again.
	compactionReserve = 52 << 20
	// forcedReserve adds to that the memtables which a forced compaction fills and flushes first.
	forcedReserve = compactionReserve + 2*memtableSize
	// closeReserve holds one flushed memtable.
	closeReserve = 2 * memtableSize
	// smallWrite is the least room that counts as some.
	smallWrite = 1 << 20

	freeSpaceTTL = 10 * time.Millisecond
)

// disk watches the free space under a store.
type disk struct {
	dir   string
	floor int64

	mu       sync.Mutex
	free     int64
	measured time.Time
}

func (d *disk) space() Space {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.ensure(writeReserve+smallWrite) != nil:
		return SpaceNone
	case d.free < d.floor:
		return SpaceLow
	}
	return SpaceOK
}

// claim counts n bytes as used, if that leaves the reserve.
func (d *disk) claim(n int64) error { return d.claimAbove(writeReserve, n) }

func (d *disk) claimAbove(reserve, n int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.ensure(reserve + max(n, smallWrite))
	if err == nil {
		d.free -= n
	}
	return err
}

// measure gives the bytes that are free now.
func (d *disk) measure() (int64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.measured = time.Time{}
	err := d.ensure(0)
	return d.free, err
}

// require fails unless a new measurement finds n bytes free.
func (d *disk) require(n int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.measured = time.Time{}
	return d.ensure(n)
}

func (d *disk) ensure(n int64) error {
	if time.Since(d.measured) > freeSpaceTTL {
		free, err := freeSpace(d.dir)
		if err != nil {
			return fmt.Errorf("measure the free space in %s: %w", d.dir, err)
		}
		d.free, d.measured = free, time.Now()
	}
	if d.free < n {
		return fmt.Errorf("%w: %d MiB are free and %d MiB are needed", ErrDiskFull, d.free>>20, (n+1<<20-1)>>20)
	}
	return nil
}

// listFiles describes the files in dir that have one of the extensions.
func listFiles(dir string, extensions ...string) ([]fs.FileInfo, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var files []fs.FileInfo
	for _, entry := range entries {
		if !slices.Contains(extensions, filepath.Ext(entry.Name())) {
			continue
		}
		if info, err := entry.Info(); err == nil {
			files = append(files, info)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return files, nil
}
