package store

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// tablesWhileClosing is how many tables a compaction may write into compactionReserve to let the store close.
	tablesWhileClosing = 8
	// tablesInFlight is the most that Badger's two compactors write at once, at 14 each.
	tablesInFlight = 28
	// idPolls bounds the wait for a table that was admitted to get its id. An empty table never gets one.
	idPolls = 50
	// quietRoomPolls is how long a compaction waits for room before it says so. A short wait is usual, since a scan
	// keeps the tables that earlier steps have replaced.
	quietRoomPolls = 300
	// recoveryRoomPolls is how long it waits for room while it holds up the start.
	recoveryRoomPolls = 3000
)

// room is the state of the compactions that ask for room on the disk.
type room struct {
	// recovering is set while a start waits for compactions, which therefore may not wait for room without end.
	recovering atomic.Bool
	// pastReserve counts the tables that were let into compactionReserve while closing.
	pastReserve atomic.Int64

	mu sync.Mutex
	// admittedID is the id that the table admitted last is about to get, or 0.
	admittedID uint64
	// marked is whether a wait has made stuckFile.
	marked bool
}

// awaitRoom pauses a compaction until its next table leaves compactionReserve on the disk.
func (l guardedLog) awaitRoom() {
	g := l.guard
	size := max(g.tableSize.Load(), minTableSize)
	for poll := 0; g.err() == nil; poll++ {
		err := l.admitTable(size)
		if err == nil {
			return
		}
		if g.closing.Load() {
			if g.room.pastReserve.Add(1) > tablesWhileClosing || l.disk.claimAbove(closeReserve, size) != nil {
				g.halt(fmt.Errorf("a compaction can't finish: %w", err))
			}
			return
		}
		switch recovering := g.room.recovering.Load(); {
		case recovering && poll == recoveryRoomPolls:
			g.halt(fmt.Errorf("a step of the compaction does not fit; free some space: %w", err))
		case !recovering && poll == quietRoomPolls:
			l.Warn("a compaction waits for room on the disk; free some space, or restart the node", "error", err)
		}
		time.Sleep(guardPoll)
	}
}

// admitTable fails unless the disk has room for one more table. It keeps stuckFile in step with the answer.
func (l guardedLog) admitTable(size int64) error {
	room, nextID := &l.guard.room, l.guard.nextTable.Load()
	room.mu.Lock()
	defer room.mu.Unlock()
	if nextID == nil {
		return l.disk.claimAbove(compactionReserve, size) // the store is still opening
	}
	// Tables are written in the background, and a measurement misses those that have not reached the disk yet.
	// So where they could matter, each waits for the one before it.
	err := l.disk.require(compactionReserve + tablesInFlight*size)
	if err != nil {
		for poll := 0; poll < idPolls && nextID.Load() <= room.admittedID; poll++ {
			time.Sleep(tablePoll)
		}
		room.admittedID = 0
		l.awaitTables()
		err = l.disk.require(compactionReserve + size)
	}
	if err == nil {
		room.admittedID = nextID.Load()
	}
	l.markStuck(err != nil)
	return err
}

// markStuck keeps stuckFile for as long as a compaction finds no room. During a recovery that file stays in any case.
func (l guardedLog) markStuck(stuck bool) {
	room := &l.guard.room
	if stuck == room.marked || room.recovering.Load() || l.guard.err() != nil {
		return
	}
	room.marked = stuck
	path := filepath.Join(l.disk.dir, stuckFile)
	// A marker that is missing or left over only costs time: another restart, or a needless compaction.
	if stuck {
		_ = os.WriteFile(path, nil, 0o600)
	} else {
		_ = os.Remove(path)
	}
}
