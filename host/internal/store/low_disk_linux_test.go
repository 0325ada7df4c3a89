package store

import (
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

const lowDiskValue = 30 << 10

// fillTables writes megabytes of values that are small enough to stay in tables, under keys that start with prefix.
func fillTables(t *testing.T, b *Badger, prefix string, megabytes int) (items []Item) {
	for part := range megabytes {
		some := numbered(fmt.Sprintf("%s%04d-", prefix, part), (1<<20)/lowDiskValue, noise(part, lowDiskValue))
		must(t, b.Write(batchOf(some...)))
		items = append(items, some...)
	}
	return items
}

// pauses counts the times that a compaction says that it waits for room.
type pauses struct{ atomic.Int64 }

func (p *pauses) Write(line []byte) (int, error) {
	if strings.Contains(string(line), "a compaction waits for room") {
		p.Add(1)
	}
	return len(line), nil
}

// openCountingPauses is open for a store with a floor of 256 MiB.
func openCountingPauses(t *testing.T, dir string) (*Badger, *pauses) {
	paused := &pauses{}
	logger := slog.New(slog.NewTextHandler(paused, nil))
	b, err := OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey(), MinFree: 256 << 20, Logger: logger})
	must(t, err)
	b.stop()
	b.stopped.Wait()
	t.Cleanup(func() { must(t, b.Close()) })
	return b, paused
}

func TestDeletingFreesALowDiskThatCouldNotHoldACopyOfTheStore(t *testing.T) {
	dir, leave := smallDisk(t, 640<<20)
	b, paused := openCountingPauses(t, dir)
	kept := fillTables(t, b, "a", 130)
	var deletions Batch
	for i, item := range fillTables(t, b, "b", 60) {
		if i%10 == 0 { // so that no table is garbage as a whole
			kept = append(kept, item)
		} else {
			deletions.Delete(item.Key)
		}
	}
	must(t, b.forceCompaction(t.Context()))

	leave(94 << 20) // enough for the steps, but not for the cuts between them too
	wantDiskFull(t, b.compact(t.Context()))

	const free = 110 << 20
	leave(free)
	collected := make(chan error, 1)
	collect := func() {
		go func() { collected <- b.collect(t.Context()) }()
		testkit.Eventually(t, "the collection ends", func() bool { return len(collected) > 0 || paused.Load() > 0 })
		if paused.Load() > 0 {
			leave(640 << 20)
			t.Error("a step of the compaction did not fit on the disk")
		}
		must(t, <-collected)
	}
	reader, err := b.View()
	must(t, err)
	must(t, b.Write(&deletions))
	collect()
	if items := scan(t, reader, "b", ""); len(items) <= deletions.Len() {
		t.Errorf("a reader from before the deletion sees only %d items", len(items))
	}
	reader.Close()
	collect()

	now, err := freeSpace(dir)
	must(t, err)
	if now < free+40<<20 {
		t.Errorf("deleting 54 MiB freed %d MiB", (now-free)>>20)
	}
	wantItems(t, scan(t, b, "", ""), kept)
}

func TestACompactionWaitsForRoomInsteadOfFillingTheDisk(t *testing.T) {
	dir, leave := smallDisk(t, 512<<20)
	b, paused := openCountingPauses(t, dir)
	items := fillTables(t, b, "m", 100)
	must(t, b.forceCompaction(t.Context()))

	// The table that these go into overlaps all the others, so merging it needs room for a copy of the store.
	leave(85 << 20)
	before, filler := b.version, noise(1, largeValue-1)
	for range memtableSize/len(filler) + 2 {
		put(t, b, "a", filler)
	}
	testkit.Eventually(t, "the memtable is flushed", func() bool { return b.flushedVersion() > before })
	merged := make(chan error, 1)
	go func() { merged <- b.flatten(t.Context()) }()
	testkit.Eventually(t, "the compaction waits", func() bool { return paused.Load() > 0 || len(merged) > 0 })
	free, err := freeSpace(dir)
	must(t, err)
	if paused.Load() == 0 || free < compactionReserve-memtableSize { // a flush does not ask for room
		t.Errorf("it waited %d times, with %d MiB free", paused.Load(), free>>20)
	}
	wantItems(t, scan(t, b, "m", ""), items)

	// The upkeep beside the merge has met the full disk by now, which is no failure of the merge.
	leave(512 << 20)
	must(t, <-merged)
	wantNotStuck(t, dir)
	put(t, b, "a", nil)
	wantItems(t, scan(t, b, "m", ""), items)
}
