package stream

import (
	"container/list"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/store"
)

// A stream that nobody uses is unloaded after idleTime, or sooner to keep such streams to maxIdle.
const (
	maxIdle  = 2048
	idleTime = 30 * time.Second
)

// cache has the loaded streams. A stream is never unloaded while it is in use, and every change uses it until the
// change is synced. So a stream that is loaded from the store is never behind, and no name is loaded twice.
type cache struct {
	db store.Reader

	mu     sync.Mutex
	byName map[string]*cached
	idle   list.List // of *cached, the one used longest ago first
}

type cached struct {
	name  string
	load  func() (*stream, error) // which reads the store once
	users int
	// While it has no users, place is in cache.idle, since that time.
	place *list.Element
	since time.Time
}

func newCache(db store.Reader) *cache { return &cache{db: db, byName: map[string]*cached{}} }

// acquire gives a stream, which the caller must release.
func (c *cache) acquire(name string) (*stream, error) {
	entry := c.use(name)
	s, err := entry.load()
	if err != nil {
		c.forget(entry)
		return nil, err
	}
	return s, nil
}

func (c *cache) use(name string) *cached {
	c.mu.Lock()
	defer c.mu.Unlock()
	entry := c.byName[name]
	if entry == nil {
		entry = &cached{name: name, load: sync.OnceValues(func() (*stream, error) { return loadStream(c.db, name) })}
		c.byName[name] = entry
	}
	if entry.place != nil {
		c.idle.Remove(entry.place)
		entry.place = nil
	}
	entry.users++
	return entry
}

// forget drops an entry that could not be loaded, so that the next user tries again.
func (c *cache) forget(entry *cached) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byName[entry.name] == entry {
		delete(c.byName, entry.name)
	}
}

// retain adds a user to a stream that has one.
func (c *cache) retain(s *stream) { c.use(s.name) }

func (c *cache) release(s *stream) {
	c.mu.Lock()
	defer c.mu.Unlock()
	entry := c.byName[s.name]
	entry.users--
	if entry.users > 0 {
		return
	}
	entry.place, entry.since = c.idle.PushBack(entry), time.Now()
	if c.idle.Len() > maxIdle {
		c.unloadOldest()
	}
}

func (c *cache) unloadOldest() {
	entry := c.idle.Remove(c.idle.Front()).(*cached)
	delete(c.byName, entry.name)
}

// unloadIdle unloads the streams that have not been used for idleTime.
func (c *cache) unloadIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.idle.Len() > 0 && time.Since(c.idle.Front().Value.(*cached).since) > idleTime {
		c.unloadOldest()
	}
}
