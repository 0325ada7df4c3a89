package replica

import "sync"

const (
	// cacheSize bounds one group's readCache.
	cacheSize = 512 << 10
	// cacheOverhead is about what a map spends on an entry.
	cacheOverhead = 64
	// cacheTicks is how long a readCache lasts, and so how late an item can expire.
	cacheTicks = 50
)

// readCache remembers small reads of a group's stored state. That state changes
// only at a checkpoint, which replaces the cache, so nothing is invalidated.
type readCache struct {
	mu     sync.RWMutex
	values map[string][]byte // nil for a key that does not exist
	size   int
}

func (c *readCache) get(key string) (value []byte, cached bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	value, cached = c.values[key]
	return value, cached
}

func (c *readCache) put(key string, value []byte, found bool) {
	size := len(key) + len(value) + cacheOverhead
	if size > cacheSize/64 {
		return
	}
	if found && value == nil {
		value = []byte{}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.size += size; c.values == nil || c.size > cacheSize {
		c.values, c.size = map[string][]byte{}, size
	}
	c.values[key] = value
}
