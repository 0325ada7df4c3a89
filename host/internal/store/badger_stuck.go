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

// stuckFile exists from when a store is found stuck until it has been compacted. Opening the store deletes the other
// evidence, so without it a start that is cut short would leave the next one to get stuck again.
const stuckFile = "STUCK"

// compactIfStuck gives back the disk of a store whose last run ended in a compaction that had filled it.
//
// Badger's own compactions can need room for a copy of the whole store, and can't be cancelled. A start deletes the
// tables that one left unfinished, but Badger would then choose the same compaction again, and the store could never
// take even a deletion. So the store is first opened without Badger's compactors, and compacted in steps that fit.
func compactIfStuck(o BadgerOptions) (compacted bool, err error) {
	marker := filepath.Join(o.Dir, stuckFile)
	_, err = os.Stat(marker)
	if err != nil && !newBadger(o).filledByCompaction() {
		return false, nil
	}
	if err := os.WriteFile(marker, nil, 0o600); err != nil {
		return false, err
	}
	if err := syncDir(o.Dir); err != nil {
		return false, err
	}
	compacted, err = compactInSteps(o)
	if err != nil {
		return false, err
	}
	return compacted, os.Remove(marker)
}

// compactInSteps opens a store, compacts it if there is room for that, and closes it.
func compactInSteps(o BadgerOptions) (compacted bool, err error) {
	b, err := openBadger(o, onRequest)
	if err != nil {
		return false, err
	}
	b.log.Warn("a compaction had filled the disk, so the store is compacted in smaller steps before it opens",
		"mebibytes", b.tableBytes()>>20)
	b.guard.recovering.Store(true)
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

// filledByCompaction tells whether the store can't take a write, and could without its unfinished tables.
func (b *Badger) filledByCompaction() bool {
	const needed = writeReserve + smallWrite
	free, err := freeSpace(b.dir)
	if err != nil || free >= needed {
		return false
	}
	return free+b.unfinishedTableBytes() >= needed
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
	need := int64(compactionReserve + 2*memtableSize)
	for _, level := range b.db.Levels() {
		if level.Level == 0 || level.IsBaseLevel {
			need += level.Size
		}
	}
	return b.disk.require(need)
}

// compacting says when Badger compacts its tables.
type compacting int

const (
	inBackground compacting = iota
	onRequest
)

func (c compacting) apply(o badger.Options) badger.Options {
	if c == inBackground {
		return o
	}
	// With no compactor to empty level 0, a flush must not wait for room there.
	return o.WithNumCompactors(0).WithNumLevelZeroTablesStall(math.MaxInt32)
}
