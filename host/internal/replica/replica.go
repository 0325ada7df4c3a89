// Package replica runs a node's Raft groups over one store.
//
// One loop drives every group and stores all that is ready in one synced
// write. Committed commands are applied to changes held in memory, which ride
// along with a later write as a checkpoint; until then the log has them. So a
// lone command costs one sync, and a hot key is stored once per checkpoint.
package replica

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Machine is the deterministic state machine of a group. Its methods run on
// the loop, one at a time.
type Machine interface {
	// Load is given the group's state before the first Apply, and after each snapshot.
	Load(state store.Reader) error
	// Apply carries out a committed command, and its result goes to the
	// proposer. A refusal is a result: an error here stops the node.
	Apply(state store.Overlay, command []byte) (result any, err error)
}

// Config describes the groups of one node.
type Config struct {
	Store store.Store
	// Node and Generation tell this run's proposals from all others in the log.
	// Node 1 founds the first groups, and any other waits to be added to them.
	Node, Generation uint64
	// Machines has one for each group that the cluster is made with. Groups that are added later share the last.
	Machines []Machine
	// Transport may be nil while no group has another member.
	Transport Transport
	// OnElected, if set, is told each time that this node becomes a group's leader.
	OnElected func(group uint32, founding, term uint64)
	Logger    *slog.Logger
}

// Errors that proposals and barriers end with.
var (
	ErrStopped  = wire.Errorf(wire.Unavailable, "the node is stopping")
	ErrDiskFull = wire.Errorf(wire.DiskFull, "the node's disk is nearly full, so it refuses writes; free some space")

	errNoQuorum = wire.Errorf(wire.Unavailable, "no quorum of nodes answered in %s; nothing happened", leaderTicks*tickInterval)
)

// Set is the running groups of a node.
type Set struct {
	config Config
	groups atomic.Pointer[[]*Group]

	course    atomic.Pointer[Course]
	ticks     atomic.Int64
	lastTick  atomic.Pointer[time.Time]
	withdrawn atomic.Bool
	heldUntil atomic.Pointer[time.Time]

	wake    chan struct{}
	errands chan errand
	ctx     context.Context
	stop    context.CancelFunc
	tasks   sync.WaitGroup
	done    chan struct{}
	err     error // set before done closes

	inboxMu    sync.Mutex
	inbox      []delivery
	inboxBytes int

	// The loop's own.
	failure     error // of an errand
	rotation    int   // the group that proposes first in the next turn
	outbox      map[uint64][]byte
	unreachable map[uint64]bool
	snapshots   map[uint64]*snapshotQueue // by receiver
	backlogs    uint64                    // counts those made in this run
}

// Open starts the groups, making those that are new. When it returns, each of
// which this node is the only voter has applied its whole log.
func Open(config Config) (*Set, error) {
	s := &Set{
		config: config, wake: make(chan struct{}, 1), errands: make(chan errand), done: make(chan struct{}),
		outbox: map[uint64][]byte{}, unreachable: map[uint64]bool{}, snapshots: map[uint64]*snapshotQueue{},
	}
	s.Steer(&Course{})
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.groups.Store(&[]*Group{})
	if err := s.openUpTo(uint32(len(config.Machines) - 1)); err != nil {
		return nil, err
	}
	if err := s.settle(config.Store.Write); err != nil {
		return nil, fmt.Errorf("replaying the Raft log: %w", err)
	}
	s.tasks.Go(s.clearLeftovers)
	go s.run()
	return s, nil
}

// Withdrawn reports whether the node has other voters and no room on its disk. It
// then keeps silent, since it could only hold them up.
func (s *Set) Withdrawn() bool { return s.withdrawn.Load() }

// stallTime is far longer than a healthy turn of the loop.
const stallTime = 10 * time.Second

// Stuck reports whether the node has withdrawn, or a write does not return.
func (s *Set) Stuck() bool {
	last := s.lastTick.Load()
	return s.Withdrawn() || last != nil && time.Since(*last) > stallTime
}

// Done is closed once the loop has ended, by Close or because the store failed.
func (s *Set) Done() <-chan struct{} { return s.done }

// Close writes a last checkpoint and ends the loop. It returns the failure that
// ended the loop, if one did.
func (s *Set) Close() error {
	s.stop()
	<-s.done
	s.tasks.Wait()
	return s.err
}

func (s *Set) signal() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}
