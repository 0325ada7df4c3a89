package store

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
)

// stuckFile exists from when a compaction finds no room, until it gets some or a start has dealt with it.
const stuckFile = "STUCK"

// compactIfStuck recovers a store whose last run ended while a compaction had filled the disk.
//
// Badger's own compactions can need room for a copy of the whole store, and can't be cancelled. A start deletes the
// tables that one left unfinished, but Badger would then choose the same compaction again, and the store could never
// take even a deletion. So the store is first opened without Badger's compactors, and compacted in steps that fit.
func compactIfStuck(o BadgerOptions) (compacted bool, err error) {
	marker := filepath.Join(o.Dir, stuckFile)
	if _, err := os.Stat(marker); err != nil {
		return false, nil //nolint:nilerr // if the folder can't be read, the opening says why
	}
	compacted, err = compactInSteps(o)
	if err != nil {
		return false, err
	}
	return compacted, os.Remove(marker)
}

// compactInSteps opens a store, compacts it if that is needed and has room, and closes it.
func compactInSteps(o BadgerOptions) (compacted bool, err error) {
	b, err := openBadger(o, onRequest)
	if err != nil {
		return false, err
	}
	b.guard.room.recovering.Store(true)
	if b.disk.require(compactionReserve+b.tableBytes()) == nil {
		return false, b.closeFiles() // by now any compaction fits
	}
	b.log.Warn("a compaction had filled the disk, so the store is compacted in smaller steps before it opens",
		"mebibytes", b.tableBytes()>>20)
	err = b.fitFirstStep()
	if err == nil {
		err = b.forceCompaction(context.Background())
	}
	if halted := b.guard.err(); halted != nil {
		return false, halted
	}
	if errors.Is(err, ErrDiskFull) {
		// The store opens nonetheless, and takes writes once there is room.
		b.log.Warn("the disk has no room for those steps either; free some space", "error", err)
		return false, b.closeFiles()
	}
	return err == nil, errors.Join(err, b.closeFiles())
}

// unfinishedTableBytes gives the size of the tables that the manifest does not name, which Badger deletes as it opens.
// It gives 0 for a store that can't be read, and leaves it to the opening to say why.
func (b *Badger) unfinishedTableBytes() (total int64) {
	manifest, err := b.readManifest()
	if err != nil {
		return 0
	}
	files, err := listFiles(b.dir, ".sst")
	if err != nil {
		return 0
	}
	for _, file := range files {
		id, isTable := table.ParseFileID(file.Name())
		if _, named := manifest.Tables[id]; isTable && !named {
			total += file.Size()
		}
	}
	return total
}

// fitFirstStep fails with ErrDiskFull unless there is room to merge level 0 into the level below it. That step can't
// be divided, and both levels have grown while the last compaction waited.
func (b *Badger) fitFirstStep() error {
	need := int64(forcedReserve)
	for _, level := range b.db.Levels() {
		if level.Level == 0 || level.IsBaseLevel {
			need += level.Size
		}
	}
	return b.disk.require(need)
}

// compactionMode says when Badger compacts its tables.
type compactionMode int

const (
	inBackground compactionMode = iota
	onRequest
)

func (m compactionMode) apply(o badger.Options) badger.Options {
	if m == inBackground {
		return o
	}
	// With no compactor to empty level 0, a flush must not wait for room there.
	return o.WithNumCompactors(0).WithNumLevelZeroTablesStall(math.MaxInt32)
}
