package store

import "sync"

// versions knows which version new readers get, and which are still being read.
type versions struct {
	mu     sync.Mutex
	latest uint64
	pins   map[uint64]int
	closed bool
	reads  sync.WaitGroup
}

// pin is a claim on a version. It belongs to the versions that gave it.
type pin struct {
	version  uint64
	released bool
}

// publish makes version the latest, and gives the oldest that anyone can still read.
func (v *versions) publish(version uint64) (oldest uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.latest = version
	for pinned := range v.pins {
		version = min(version, pinned)
	}
	return version
}

// hold pins the latest version until release.
func (v *versions) hold() (*pin, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return nil, ErrClosed
	}
	v.add(v.latest)
	return &pin{version: v.latest}, nil
}

func (v *versions) release(p *pin) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !p.released {
		p.released = true
		v.remove(p.version)
	}
}

// beginRead pins p's version, or the latest if p is nil, and holds off close
// until endRead.
func (v *versions) beginRead(p *pin) (uint64, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed || p != nil && p.released {
		return 0, ErrClosed
	}
	version := v.latest
	if p != nil {
		version = p.version
	}
	v.add(version)
	v.reads.Add(1)
	return version, nil
}

func (v *versions) endRead(version uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.remove(version)
	v.reads.Done()
}

// close refuses new reads and waits for those in progress.
func (v *versions) close() {
	v.mu.Lock()
	v.closed = true
	v.mu.Unlock()
	v.reads.Wait()
}

func (v *versions) add(version uint64) {
	if v.pins == nil {
		v.pins = map[uint64]int{}
	}
	v.pins[version]++
}

func (v *versions) remove(version uint64) {
	if v.pins[version]--; v.pins[version] == 0 {
		delete(v.pins, version)
	}
}
