package store

import (
	"context"
	"errors"
	"runtime/debug"
	"time"
)

const (
	roundEvery = time.Second
	// releaseEvery is the number of rounds between two calls of releasePages.
	releaseEvery = 3
	// quietBytes is the most that is written in a round that counts as quiet.
	quietBytes = 16 << 10
)

// maintain collects garbage and gives back memory until ctx ends.
func (b *Badger) maintain(ctx context.Context) {
	ticker := time.NewTicker(roundEvery)
	defer ticker.Stop()
	var load loadWatch
	for round := 1; ; round++ {
		select {
		case <-ctx.Done():
			return
		case done := <-b.compactions:
			done <- b.compact(ctx)
		case <-ticker.C:
		}
		if err := b.collect(ctx); err != nil && ctx.Err() == nil && !errors.Is(err, ErrDiskFull) {
			b.log.Warn("the store could not collect its garbage", "error", err)
		}
		if round%releaseEvery == 0 {
			b.release(0)
		}
		written := b.written.Swap(0)
		if written > 0 {
			b.syncMark()
		}
		// Flushes and compactions leave many times the live heap behind, which an
		// idle Go process would keep for minutes.
		if load.ended(written) {
			debug.FreeOSMemory()
		}
	}
}

// loadWatch notices when a spell of writing is over.
type loadWatch struct {
	bytes int64
	quiet int
}

// ended takes the bytes written in one round. It is true twice after a spell
// that filled a memtable: soon, and again when Badger has let go of its buffers,
// which it does one at a time.
func (l *loadWatch) ended(written int64) bool {
	const soon, late = 3, 20
	l.bytes += written
	if written > quietBytes || l.bytes < memtableSize {
		l.quiet = 0
		return false
	}
	if l.quiet++; l.quiet == late {
		*l = loadWatch{}
		return true
	}
	return l.quiet == soon
}
