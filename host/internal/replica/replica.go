// Package replica runs a node's Raft groups over one store.
//
// One loop drives every group and stores all that is ready in one synced
// write. Committed commands are applied to changes held in memory, which ride
// along with a later write as a checkpoint; until then the log has them. So a
// lone command costs one sync, and a hot key is stored once per checkpoint.
package replica

import (
	"fmt"
	"log/slog"
	"sync"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Machine is the deterministic state machine of a group. Its methods run on
// the loop, one at a time.
type Machine interface {
	// Load is given the group's state before the first Apply.
	Load(state store.Reader) error
	// Apply carries out a committed command, and its result goes to the
	// proposer. A refusal is a result: an error here stops the node.
	Apply(state store.Overlay, command []byte) (result any, err error)
}

// Config describes the groups of one node.
type Config struct {
	Store store.Store
	// Node and Generation tell this run's proposals from all others in the log.
	Node, Generation uint64
	// Machines has one machine per group; the index is the group's number.
	Machines []Machine
	Logger   *slog.Logger
}

// Errors that proposals and barriers end with.
var (
	ErrStopped  = wire.Errorf(wire.Unavailable, "the node is stopping")
	ErrDiskFull = wire.Errorf(wire.DiskFull, "the node's disk is nearly full, so it refuses writes; free some space")
)

// Set is the running groups of a node.
type Set struct {
	config Config
	groups []*Group

	wake     chan struct{}
	stop     chan struct{}
	stopOnce sync.Once
	done     chan struct{}
	err      error // set before done closes

	rotation int // the group that proposes first in the next turn
}

// Open starts the groups, making those that are new. When it returns, each has
// applied its whole log.
func Open(config Config) (*Set, error) {
	s := &Set{
		config: config,
		wake:   make(chan struct{}, 1),
		stop:   make(chan struct{}),
		done:   make(chan struct{}),
	}
	for number, machine := range config.Machines {
		g, err := openGroup(s, uint32(number), machine)
		if err != nil {
			return nil, fmt.Errorf("opening Raft group %d: %w", number, err)
		}
		s.groups = append(s.groups, g)
	}
	if err := s.settle(config.Store.Write); err != nil {
		return nil, fmt.Errorf("replaying the Raft log: %w", err)
	}
	go s.run()
	return s, nil
}

// Group gives the group with that number.
func (s *Set) Group(number uint32) *Group { return s.groups[number] }

// Done is closed once the loop has ended, by Close or because the store failed.
func (s *Set) Done() <-chan struct{} { return s.done }

// Close writes a last checkpoint and ends the loop. It returns the failure that
// ended the loop, if one did.
func (s *Set) Close() error {
	s.stopOnce.Do(func() { close(s.stop) })
	<-s.done
	return s.err
}

func (s *Set) signal() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}
