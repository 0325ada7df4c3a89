package store

import (
	"sync"
	"sync/atomic"
)

const (
	// measureEvery is the bytes scanned or written between two looks at the resident set.
	measureEvery = 8 << 20
	// mappedAllowance is how far mapped files may swell it before their time is up.
	mappedAllowance = 32 << 20
)

// mappedPages tells when Badger's files should leave the resident set. Time alone
// won't do: a start or a backup passes over a gigabyte of them in seconds.
type mappedPages struct {
	touched atomic.Int64

	mu sync.Mutex
	// left is what the last release left resident.
	left int64
}

// touch notes that so many bytes were scanned or written.
func (b *Badger) touch(size int) {
	if b.mapped.touched.Add(int64(size)) >= measureEvery {
		b.mapped.touched.Store(0)
		b.release(mappedAllowance)
	}
}

// release gives up the mapped pages, if there is no allowance or they have grown by more.
func (b *Badger) release(allowance int64) {
	m := &b.mapped
	if !m.mu.TryLock() {
		return
	}
	defer m.mu.Unlock()
	if allowance > 0 && residentFiles() < m.left+allowance {
		return
	}
	if err := b.releasePages(); err != nil {
		b.log.Debug("the store could not release its mapped pages", "error", err)
	}
	m.left = residentFiles()
}
