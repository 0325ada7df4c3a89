package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/gofrs/flock"
)

const (
	// memtableSize sets most of the store's memory use, and the size of a transaction.
	memtableSize   = 4 << 20
	blockCacheSize = 4 << 20
	valueLogSize   = 32 << 20
	// minTableSize sets the memory of compactions, which build some twenty tables at once, each in a buffer of twice its size.
	minTableSize = 2 << 20
	// manyTables is the number past which tables grow instead, since each takes a descriptor and a mapping.
	manyTables = 4096
)

// BadgerOptions says where and how OpenBadger keeps a store.
type BadgerOptions struct {
	// Dir is the store's own folder. It is created if missing.
	Dir string
	// Key, of 32 bytes, encrypts the store. It is fixed when the store is made. Nil means no encryption.
	Key []byte
	// Mark, if set, is a file outside Dir by which lost writes are noticed. Opening then fails with ErrDamaged.
	Mark string
	// MinFree is the free bytes below which Space reports SpaceLow.
	MinFree int64
	// Logger gets the store's and Badger's messages. Nil discards them.
	Logger *slog.Logger
}

// Badger is the durable Store.
//
// It runs Badger in managed mode, since otherwise a reader would wait for the
// sync of any commit in flight. Each commit gets the next version, and readers
// are given that version once the whole batch is synced.
type Badger struct {
	db       *badger.DB
	dir      string
	lock     *flock.Flock
	log      *badgerLog
	disk     *disk
	versions versions
	guard    guard
	low      lowDisk
	// files is nil until the store is open.
	files *openFiles

	writeMu sync.Mutex
	// version is that of the last commit.
	version uint64
	mark    mark
	// failure is why writes have stopped. After a failed commit only a new
	// start can tell what the disk holds.
	failure error
	// afterPiece lets tests interrupt a batch that takes several commits.
	afterPiece func() error

	// written counts the bytes committed since maintain last looked.
	written atomic.Int64
	// expiring counts the items written with an expiry since the collector last looked.
	expiring  atomic.Int64
	collector collector
	mapped    mappedPages
	// compactions takes a request for one, as the channel for its result.
	compactions chan chan<- error
	closing     <-chan struct{}
	stop        context.CancelFunc
	stopped     sync.WaitGroup
	closeOnce   sync.Once
}

// OpenBadger opens or creates a store, and repairs what a crash left behind.
func OpenBadger(o BadgerOptions) (*Badger, error) {
	if err := checkFileSizeLimit(o.Dir); err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", o.Dir, err)
	}
	compacted, err := compactIfStuck(o)
	if err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", o.Dir, err)
	}
	b, err := openBadger(o, inBackground)
	if err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", o.Dir, err)
	}
	b.low.compacted = compacted
	ctx, stop := context.WithCancel(context.Background())
	b.stop, b.closing, b.compactions = stop, ctx.Done(), make(chan chan<- error)
	b.stopped.Go(func() { b.maintain(ctx) })
	return b, nil
}

func openBadger(o BadgerOptions, mode compactionMode) (_ *Badger, err error) {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	if err := os.MkdirAll(o.Dir, 0o700); err != nil {
		return nil, err
	}
	b := &Badger{
		dir:  o.Dir,
		lock: flock.New(filepath.Join(o.Dir, "LOCK")),
		log:  &badgerLog{Logger: o.Logger},
		disk: &disk{dir: o.Dir, floor: o.MinFree},
	}
	if err := b.requireRoomToOpen(); err != nil {
		return nil, err
	}
	if locked, err := b.lock.TryLock(); err != nil {
		return nil, err
	} else if !locked {
		return nil, errors.New("it is already open")
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, b.lock.Unlock())
		}
	}()
	if b.mark, err = openMark(o.Mark); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			b.mark.close()
		}
	}()
	if err := b.checkFiles(o.Key); err != nil {
		return nil, err
	}
	if err := removeEmptyLogs(o.Dir); err != nil {
		return nil, err
	}
	settings := mode.apply(b.options().WithBaseTableSize(tableSize(o.Dir)))
	if b.db, err = badger.OpenManaged(withKey(settings, o.Key)); err != nil {
		return nil, explain(err)
	}
	b.version = b.db.MaxVersion()
	// Compactions have begun already, and the checks below can take long.
	err = b.guard.watchTables(b.db)
	if err == nil {
		err = b.finishOpening()
	}
	if err == nil {
		b.files, err = watchFiles(o.Dir)
	}
	if err != nil {
		return nil, errors.Join(err, b.closeBadger())
	}
	b.publish()
	return b, nil
}

// requireRoomToOpen counts the tables of an unfinished compaction as free, since Badger deletes those before it
// writes more than the header of a log.
func (b *Badger) requireRoomToOpen() error {
	err := b.disk.require(openReserve)
	if !errors.Is(err, ErrDiskFull) {
		return err
	}
	return b.disk.require(max(smallWrite, openReserve-b.unfinishedTableBytes()))
}

func (b *Badger) options() badger.Options {
	o := badger.DefaultOptions(b.dir)
	o.TableSizeMultiplier = 1 // or else tables double with each level
	return o.
		WithLogger(guardedLog{badgerLog: b.log, guard: &b.guard, disk: b.disk}).
		WithMetricsEnabled(false).
		WithBypassLockGuard(true). // b.lock also covers the repairs made before opening
		WithSyncWrites(true).
		WithDetectConflicts(false). // there is one writer
		WithChecksumVerificationMode(options.OnBlockRead).
		WithVerifyValueChecksum(true).
		WithMemTableSize(memtableSize).
		WithNumMemtables(1).
		WithBlockCacheSize(blockCacheSize).
		WithNumCompactors(2).
		// A table would be held plain as well as compressed, until the compressed copy is full.
		WithCompression(options.None).
		// Most of a memtable is deleted log entries and replaced values, which
		// would slow every read if they waited in level 0.
		WithNumLevelZeroTables(1).
		WithNumLevelZeroTablesStall(4).
		WithValueThreshold(largeValue).
		WithValueLogFileSize(valueLogSize)
}

// tableSize gives the size for the new tables of a store.
func tableSize(dir string) int64 {
	tables, _ := listFiles(dir, ".sst") // Badger will fail on such a folder too
	var total int64
	for _, table := range tables {
		total += table.Size()
	}
	return max(minTableSize, total/manyTables)
}

// removeEmptyLogs deletes the files of no length that a crash leaves while
// Badger creates or deletes a log. They hold nothing, yet it refuses to open them.
func removeEmptyLogs(dir string) error {
	files, err := listFiles(dir, ".mem", ".vlog")
	for _, file := range files {
		if file.Size() == 0 {
			err = errors.Join(err, os.Remove(filepath.Join(dir, file.Name())))
		}
	}
	return err
}

// Space implements Store.
func (b *Badger) Space() Space { return b.disk.space() }

// Close implements Store. It waits for reads and a write in progress.
func (b *Badger) Close() (err error) {
	b.closeOnce.Do(func() {
		b.guard.closing.Store(true)
		b.stop()
		b.stopped.Wait()
		b.versions.close()
		b.writeMu.Lock()
		defer b.writeMu.Unlock()
		b.failure = ErrClosed
		// Badger writes a table as it closes. That kills the process on a full disk, and
		// in a folder that was replaced it would change another store.
		err = b.Check()
		if full := b.disk.require(closeReserve); err == nil && errors.Is(full, ErrDiskFull) {
			err = full
		}
		if err != nil {
			err = fmt.Errorf("its files stay open until the process ends, as they were at the last write: %w", err)
			return
		}
		err = b.closeFiles()
	})
	return err
}

func (b *Badger) closeFiles() error {
	err := b.closeBadger()
	if halted := b.guard.err(); halted != nil {
		return halted // Badger is held with its files open, so the lock stays too
	}
	if err == nil {
		b.mark.flushed = b.version
		b.mark.write()
	}
	b.mark.close()
	return errors.Join(err, b.lock.Unlock())
}

// await gives the result of work that Badger does, or the cause of a halt, after which that may never end.
func (b *Badger) await(result <-chan error) error {
	for {
		select {
		case err := <-result:
			return err
		case <-time.After(guardPoll):
		}
		if err := b.guard.err(); err != nil {
			return err
		}
	}
}

// closeBadger does not wait for a store that has halted, in which Badger's Close never returns.
func (b *Badger) closeBadger() error {
	closed := make(chan error, 1)
	go func() { closed <- b.db.Close() }()
	return b.await(closed)
}
