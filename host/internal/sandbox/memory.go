package sandbox

import (
	"errors"
	"math"

	"github.com/tetratelabs/wazero/experimental"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	pageSize = 64 << 10
	// maxMemory is a page short of 4 GiB, because wazero keeps sizes in 32 bits.
	maxMemory = min(1<<32-pageSize, math.MaxInt&^(pageSize-1))
)

// memory is an instance's linear memory, and the allocator that hands it to wazero.
type memory struct {
	region  region
	data    []byte
	limit   int64
	refused bool // the running callback tried to grow past the limit
	// refresh, if set, brings data up to date with a memory that the engine grows by itself.
	refresh func()
}

// open makes the memory ahead of wazero, which cannot be told of a failure. data may be nil.
func (m *memory) open(size, limit int64, data *image) (err error) {
	m.limit = min(limit, maxMemory)
	if size > m.limit {
		err = errors.New("that is more than an instance can address")
	} else if err = m.region.reserve(int(max(m.limit, pageSize))); err == nil {
		m.data, err = m.region.grow(int(size))
	}
	if err == nil && data != nil {
		err = data.mapInto(m.data)
	}
	if err != nil {
		return wire.Errorf(wire.Overloaded, "the node cannot reserve %s of memory for the plugin: %v", wire.Size(limit), err)
	}
	return nil
}

// Allocate implements experimental.MemoryAllocator.
func (m *memory) Allocate(_, _ uint64) experimental.LinearMemory { return m }

// Reallocate implements experimental.LinearMemory. With nil, memory.grow fails.
func (m *memory) Reallocate(size uint64) []byte {
	if size > uint64(m.limit) {
		m.refused = true
		return nil
	}
	data, err := m.region.grow(int(size))
	if err != nil {
		return nil
	}
	m.data = data
	return data
}

// Free implements experimental.LinearMemory. It may be called more than once.
func (m *memory) Free() {
	m.data, m.refresh = nil, nil
	m.region.free()
}

// view gives a range of memory, and whether it lies inside.
func (m *memory) view(pointer uint32, size uint64) ([]byte, bool) {
	end := uint64(pointer) + size
	if end > uint64(len(m.data)) && m.refresh != nil {
		m.refresh()
	}
	if end > uint64(len(m.data)) {
		return nil, false
	}
	return m.data[pointer:end:end], true
}

// bytes gives the range that arguments i and i+1 name as a pointer and a
// length. It traps if the range is outside memory.
func (in *Instance) bytes(a arguments, i int) []byte {
	return in.span(a.u32(i), uint64(a.u32(i+1)))
}

func (in *Instance) span(pointer uint32, size uint64) []byte {
	b, ok := in.memory.view(pointer, size)
	if !ok {
		in.abort(trapf("wild pointer: it passed the host %d bytes at %#x, outside its memory of %d bytes", size, pointer, len(in.memory.data)))
	}
	return b
}
