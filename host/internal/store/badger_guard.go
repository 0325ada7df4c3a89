package store

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
)

const (
	// guardPoll is the pause between two looks at something that a held compaction waits for.
	guardPoll = 10 * time.Millisecond
	// tablePolls is how often a new table is looked for, tablePoll apart, before it counts as failed. Counting
	// looks, and not time, keeps a suspended process from giving up as it wakes.
	tablePolls, tablePoll = 7500, 2 * time.Millisecond
	// openPolls bounds how long a compaction waits for the store to finish opening, which may itself need it.
	openPolls = 300
	// compactionPatience is how long compactions may keep failing. Badger tries again every 50 ms.
	compactionPatience = 5 * time.Second
)

// guard is the state of the checks that guardedLog makes on Badger's background work.
type guard struct {
	// halted is why the store has stopped for good.
	halted  atomic.Pointer[error]
	closing atomic.Bool
	room    room
	// nextTable points to Badger's counter of table ids, once the store is open.
	nextTable atomic.Pointer[atomic.Uint64]
	// tableSize is the size of new tables, once the store is open.
	tableSize atomic.Int64

	tablesMu sync.Mutex
	// checked is the first table id that has not been seen whole on disk.
	checked uint64

	failuresMu sync.Mutex
	// firstFailure and lastFailure span the present run of failed compactions.
	firstFailure, lastFailure time.Time
}

// halt stops the store for good. Its files are then left as after a crash, which the next start recovers from.
func (g *guard) halt(cause error) { g.halted.CompareAndSwap(nil, &cause) }

// err gives the cause of a halt, or nil.
func (g *guard) err() error {
	if cause := g.halted.Load(); cause != nil {
		return *cause
	}
	return nil
}

// watchTables starts the check of new tables. Badger offers no other way to learn which ids it has given out.
func (g *guard) watchTables(db *badger.DB) error {
	var counter reflect.Value
	if levels := reflect.ValueOf(db).Elem().FieldByName("lc"); levels.Kind() == reflect.Pointer {
		counter = levels.Elem().FieldByName("nextFileID")
	}
	if !counter.IsValid() || counter.Type() != reflect.TypeFor[atomic.Uint64]() {
		return errors.New("this program was built with a version of Badger whose compactions it can't check")
	}
	next := (*atomic.Uint64)(counter.Addr().UnsafePointer())
	g.tablesMu.Lock()
	defer g.tablesMu.Unlock()
	g.checked = next.Load()
	g.tableSize.Store(db.Opts().BaseTableSize)
	g.nextTable.Store(next)
	return nil
}

func (g *guard) opened() bool { return g.nextTable.Load() != nil }

// guardedLog is Badger's logger. Logging is the only place where Badger's flushes and compactions call out, so it is
// also where they are checked and, if they must not go on, held. There are three reasons:
//
//   - A compaction writes through memory maps, and a full disk would kill the process.
//   - A compaction that fails to create one of its tables drops the error, and deletes the tables that it read. That
//     would lose their data whenever a file can't be made: for want of descriptors, in a read-only folder, and so on.
//   - Work that fails is tried again for ever, while writes wait for it without a word.
type guardedLog struct {
	*badgerLog
	guard *guard
	disk  *disk
}

func (l guardedLog) Errorf(format string, args ...any) {
	l.badgerLog.Errorf(format, args...)
	if strings.HasPrefix(format, "error flushing memtable") && l.guard.opened() {
		l.guard.halt(fmt.Errorf("the store can't write a table: %v", args[0]))
		l.holdIfHalted()
	}
}

func (l guardedLog) Warningf(format string, args ...any) {
	l.badgerLog.Warningf(format, args...)
	if strings.HasPrefix(format, "While running doCompact: ") {
		l.noteFailedCompaction(args[0])
		l.holdIfHalted()
	}
}

func (l guardedLog) Debugf(format string, args ...any) {
	l.badgerLog.Debugf(format, args...)
	switch {
	case strings.HasPrefix(format, "[%d] LOG Compact. Added"): // a table is about to be written
		l.awaitRoom()
		l.holdIfHalted()
	case strings.HasPrefix(format, "Discard stats"): // a part of a compaction has begun its last table
		l.awaitTables()
		l.holdIfHalted()
	}
}

// holdIfHalted never returns in a store that has halted, so that its background work changes no more files. The
// folder's path may lead to another store by now.
func (l guardedLog) holdIfHalted() {
	if l.guard.opened() && l.guard.err() != nil {
		select {}
	}
}

func (l guardedLog) noteFailedCompaction(cause any) {
	g, now := l.guard, time.Now()
	g.failuresMu.Lock()
	defer g.failuresMu.Unlock()
	if now.Sub(g.lastFailure) > compactionPatience/2 {
		g.firstFailure = now
	}
	g.lastFailure = now
	if now.Sub(g.firstFailure) > compactionPatience {
		g.halt(fmt.Errorf("the store's compactions keep failing: %.300v", cause))
	}
}

// awaitTables holds a compaction until every table that has been given an id is whole on disk, and halts the store if
// one never is. No table is deleted before it is seen, since only a compaction that has passed here deletes any.
func (l guardedLog) awaitTables() {
	g := l.guard
	for poll := 0; !g.opened(); poll++ {
		if poll == openPolls {
			return
		}
		time.Sleep(guardPoll)
	}
	g.tablesMu.Lock()
	defer g.tablesMu.Unlock()
	for end := g.nextTable.Load().Load(); g.checked < end && g.err() == nil; g.checked++ {
		if err := l.awaitTable(table.NewFilename(g.checked, l.disk.dir)); err != nil {
			g.halt(err)
		}
	}
}

func (l guardedLog) awaitTable(path string) error {
	for poll := 1; ; poll++ {
		err := checkWritten(path)
		if err == nil || l.guard.err() != nil {
			return nil
		}
		if poll == tablePolls {
			// The table is no part of the store, so its state says nothing about damage.
			return fmt.Errorf("a compaction could not write %s, and was stopped before it deleted anything; "+
				"check the limits on open files, file size and address space: %s", path, err.Error())
		}
		time.Sleep(tablePoll)
	}
}

// checkWritten fails unless a table ends with its index, which is written last.
func checkWritten(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	// The index is nearly always a small part of the table, which saves reading the rest.
	for _, size := range []int64{info.Size() / 16, info.Size()} {
		end := make([]byte, size)
		if _, err := file.ReadAt(end, info.Size()-size); err != nil {
			return err
		}
		err = verifyIndex(end)
		if err == nil {
			return nil
		}
	}
	return err
}
