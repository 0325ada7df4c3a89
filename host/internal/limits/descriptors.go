// Package limits reads the limits that the system sets on the process, and divides its file descriptors so that
// clients and plugins can never take those that the store and the peers need.
//
// Two rules do that. Each use that outsiders can drive has a Share, which bounds how many descriptors it holds. And
// clients and plugins may keep only descriptors whose numbers are below a Ceiling. The system always hands out the
// lowest free number, so the numbers above stay free for the node, however many it already holds itself.
//
// The limits are those of the process, so all nodes in one process have the same shares. They are read at each use,
// so a limit that is raised on a running process takes effect at once.
package limits

import (
	"container/list"
	"fmt"
	"sync"
	"syscall"

	"github.com/meshhost/meshhost/host/internal/fair"
)

// Share bounds how many descriptors one kind of use holds at a time.
type Share struct {
	what string
	size func(limit int) int

	mu     sync.Mutex
	held   int
	byPool map[string]int // the part of held that TakeFor gave
	// offers has a channel for each descriptor that its holder would give up, the oldest first.
	offers list.List
}

// The shares of the process.
var (
	// Connections is for the connections to the API.
	Connections = &Share{what: "API connections", size: func(limit int) int { return limit / 2 }}
	// Waiters is the part of Connections that long polls, live readers and WebSockets may occupy.
	Waiters = &Share{what: "waiting clients", size: func(limit int) int { return limit / 8 * 3 }}
	// PeerQueries is for the connections that this node opens to its peers to answer a client.
	PeerQueries = &Share{what: "queries to other nodes", size: func(limit int) int { return limit / 32 }}
	// Plugins is for the files that plugins open, and the connections of their HTTP requests.
	Plugins = &Share{what: "connections and files of plugins", size: func(limit int) int { return limit / 4 }}
)

// SpareConnections gives the number of API connections that are accepted beyond Connections, to answer health checks
// and the operator, and to tell other clients why they are refused.
func SpareConnections() int { return min(max(Descriptors()/16, 2), 256) }

// Handshakes gives the number of connections to the peer port that may be unauthenticated at a time.
func Handshakes() int { return min(max(Descriptors()/16, 16), 1024) }

// Take counts n more descriptors as held, or fails if they don't fit. A share that holds nothing admits any number,
// so that no single use is impossible.
func (s *Share) Take(n int) error {
	limit := Descriptors()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.take(n, limit)
}

func (s *Share) take(n, limit int) error {
	size := s.size(limit)
	if s.held > 0 && s.held+n > size && !s.takeOffers(n) {
		return &shortage{fmt.Sprintf("the node has room for %d %s, under its limit of %d open files", size, s.what, limit)}
	}
	s.held += n
	return nil
}

// Offer says that the caller would close one of the share's descriptors if another use needs the room. wanted is closed
// when that happens, and the share is over its size until the caller has done so. withdraw must be called, and reports
// whether the offer was taken.
func (s *Share) Offer() (wanted <-chan struct{}, withdraw func() (taken bool)) {
	signal := make(chan struct{})
	s.mu.Lock()
	defer s.mu.Unlock()
	place := s.offers.PushBack(signal)
	return signal, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		select {
		case <-signal:
			return true
		default:
			s.offers.Remove(place)
			return false
		}
	}
}

func (s *Share) takeOffers(n int) bool {
	if s.offers.Len() < n {
		return false
	}
	for range n {
		close(s.offers.Remove(s.offers.Front()).(chan struct{}))
	}
	return true
}

// Release gives back what Take took.
func (s *Share) Release(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held -= n
}

// TakeFor is Take for a pool, which gets only its fair share. It applies the rule itself, because the
// capacity of a fair.Limit can't follow the process's limit.
func (s *Share) TakeFor(pool string, n int) error {
	limit := Descriptors()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !fair.Admits(int64(s.byPool[pool]), int64(n), int64(s.size(limit)-s.held)) {
		return &shortage{fmt.Sprintf("the pool has its share of the %d %s, under the node's limit of %d open files",
			s.size(limit), s.what, limit)}
	}
	if err := s.take(n, limit); err != nil {
		return err
	}
	if s.byPool == nil {
		s.byPool = map[string]int{}
	}
	s.byPool[pool] += n
	return nil
}

// ReleaseFor gives back what TakeFor took.
func (s *Share) ReleaseFor(pool string, n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held -= n
	s.byPool[pool] -= n
	if s.byPool[pool] == 0 {
		delete(s.byPool, pool)
	}
}

// Ceiling is the descriptor number, in sixteenths of the limit, from which on a kind of use may keep none.
type Ceiling int

// Plugins stop below clients, so that they can't shut clients out.
const (
	PluginCeiling Ceiling = 10
	ClientCeiling Ceiling = 11
)

// Check fails if a descriptor that was just opened is not below the ceiling. The caller must then close it.
func (c Ceiling) Check(opened syscall.RawConn) error {
	limit := Descriptors()
	number, err := descriptorNumber(opened)
	if err != nil {
		return fmt.Errorf("look at a new descriptor: %w", err)
	}
	if number >= limit/16*int(c) {
		return &shortage{fmt.Sprintf("the node keeps the rest of its limit of %d open files for its store and its peers",
			limit)}
	}
	return nil
}

// shortage is a refusal for want of descriptors. It matches the system's own error for that.
type shortage struct{ reason string }

func (s *shortage) Error() string { return s.reason }

func (s *shortage) Unwrap() error { return syscall.EMFILE }
