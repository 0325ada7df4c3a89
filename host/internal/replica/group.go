package replica

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/store"
)

// A checkpoint joins the next write once this much has been applied since the
// last, which bounds memory, the log and the replay after a crash. A group with
// less gets a write of its own after checkpointTicks.
const (
	checkpointEntries = 1000
	checkpointSize    = 1 << 20
	checkpointTicks   = 20
)

// Group is one Raft group. As a store.Reader it gives the applied state.
type Group struct {
	set      *Set
	number   uint32
	machine  Machine
	leader   atomic.Uint64
	members  atomic.Pointer[Members]
	progress atomic.Pointer[Progress]

	// The loop's own.
	raft        *raft.RawNode
	log         *raftLog
	founding    uint64
	tag         []byte // precedes each message of this founding in a packet
	ticks       int
	ticksBehind int
	heard       int // the tick of the last message from a leader
	serial      uint64
	flights     []*flight // by rising serial
	reading     *round
	resend      bool // flights and reading may have been lost
	installing  bool // the turn's write switches to a snapshot
	sessions    map[uint64]origin
	// snapshotsSent tells a leader, by follower, where the log that it must keep starts.
	snapshotsSent map[uint64]*sentSnapshot
	// The ticks before which it changes no member, keeps its leadership, and campaigns eagerly.
	nextChange, nextTransfer, hurryUntil int

	arriving  atomic.Pointer[Stream]
	spareLock chan struct{} // held while the state that is not in use is filled or cleared

	stateMu sync.RWMutex
	stored  atomic.Pointer[store.Prefixed]
	changes *store.Batch // applied since the last checkpoint
	cache   *readCache

	queueMu   sync.Mutex
	queue     []queued
	nextRound *round
	closed    bool
}

// open reads the group from the store, in place of what it had in memory.
func (g *Group) open(founds bool) error {
	s, founder := g.set, uint64(0)
	if founds {
		founder = s.config.Node
	}
	log, err := openLog(s.config.Store, g.number, founder)
	if err != nil {
		return err
	}
	inUse, _, err := s.config.Store.Get(groupKey(kindInUse, g.number))
	if err != nil {
		return err
	}
	if err := g.loadFounding(); err != nil {
		return err
	}
	g.snapshotsSent = map[uint64]*sentSnapshot{}
	g.stateMu.Lock()
	g.log, g.changes, g.cache, g.ticksBehind = log, &store.Batch{}, &readCache{}, 0
	g.stored.Store(&store.Prefixed{Prefix: groupKey(cmp.Or(string(inUse), string(kindState))[0], g.number), Base: s.config.Store})
	g.stateMu.Unlock()
	g.leader.Store(0)
	if err := g.load(); err != nil {
		return err
	}
	g.raft, err = raft.NewRawNode(&raft.Config{
		ID:                        s.config.Node,
		ElectionTick:              electionTicks,
		HeartbeatTick:             1,
		Storage:                   log,
		Applied:                   log.applied,
		MaxSizePerMsg:             entrySize,
		MaxCommittedSizePerReady:  4 * turnSize,
		MaxUncommittedEntriesSize: 8 * turnSize,
		MaxInflightMsgs:           256,
		MaxInflightBytes:          turnSize,
		CheckQuorum:               true,
		PreVote:                   true,
		Logger:                    newRaftLogger(s.config.Logger.With("group", g.number)),
	})
	if err != nil || !slices.Equal(g.Voters(), []uint64{s.config.Node}) {
		return err
	}
	// The only voter need not wait out an election time-out.
	g.hurryUntil = electionTicks // should a change of members in its log put that off
	return g.raft.Campaign()
}

// load reads what is kept in memory of a state that has no changes yet.
func (g *Group) load() error {
	g.publishMembers()
	if err := g.loadSessions(); err != nil {
		return err
	}
	return g.machine.Load(g.stored.Load())
}

// Get implements store.Reader.
func (g *Group) Get(key string) ([]byte, bool, error) {
	g.stateMu.RLock()
	value, found, changed := g.changes.Lookup(key)
	cache, stored := g.cache, g.stored.Load()
	g.stateMu.RUnlock()
	if changed {
		return value, found, nil
	}
	if value, cached := cache.get(key); cached {
		return value, value != nil, nil
	}
	value, found, err := stored.Get(key)
	if g.stored.Load() != stored { // a snapshot came, and the old state is being deleted
		return g.Get(key)
	}
	if err == nil {
		cache.put(key, value, found)
	}
	return value, found, err
}

// Scan implements store.Reader.
func (g *Group) Scan(start, end string, visit func(store.Item) bool) error {
	view, err := g.View()
	if err != nil {
		return err
	}
	defer view.Close()
	return view.Scan(start, end, visit)
}

// View fixes the applied state, between two commands, for reading.
func (g *Group) View() (store.View, error) {
	g.stateMu.Lock()
	defer g.stateMu.Unlock()
	base, err := g.set.config.Store.View()
	if err != nil {
		return nil, err
	}
	stored := store.Prefixed{Prefix: g.stored.Load().Prefix, Base: base}
	return groupView{store.Overlay{Changes: g.changes.Clone(), Base: stored}, base}, nil
}

type groupView struct {
	store.Reader
	base store.View
}

func (v groupView) Close() { v.base.Close() }

// Writable returns ErrDiskFull while users' writes should be refused.
func (g *Group) Writable() error {
	if g.set.config.Store.Space() != store.SpaceOK {
		return ErrDiskFull
	}
	return nil
}

// begin does what a Ready allows before its sync, and stages what that must hold.
func (g *Group) begin(batch *store.Batch, ready raft.Ready) error {
	if soft := ready.SoftState; soft != nil && g.leader.Swap(soft.Lead) != soft.Lead && soft.Lead != 0 {
		g.resend = true
		g.set.signal()
	}
	g.post(ready.Messages, false)
	g.log.stage(batch, ready)
	if soft, notify := ready.SoftState, g.set.config.OnElected; notify != nil && soft != nil && soft.RaftState == raft.StateLeader {
		notify(g.number, g.founding, g.log.term)
	}
	if g.installing = !raft.IsEmptySnap(ready.Snapshot); g.installing {
		batch.Put(groupKey(kindInUse, g.number), []byte{g.spareKind()})
	} else if err := g.applyUpTo(ready, g.log.last-uint64(len(ready.Entries))); err != nil { // those synced in earlier turns
		return err
	}
	g.noteReadStates(ready.ReadStates)
	return nil
}

// advance finishes a Ready whose entries are synced.
func (g *Group) advance(ready raft.Ready) error {
	if g.installing {
		g.installing = false
		if err := g.install(ready.Snapshot); err != nil {
			return fmt.Errorf("installing a snapshot: %w", err)
		}
	}
	if err := g.log.Append(ready.Entries); err != nil {
		return err
	}
	g.post(ready.Messages, true)
	if err := g.applyUpTo(ready, g.log.last); err != nil {
		return err
	}
	g.finishRound()
	g.raft.Advance(ready)
	return nil
}

func (g *Group) applyUpTo(ready raft.Ready, last uint64) error {
	for _, entry := range ready.CommittedEntries {
		if index := entry.GetIndex(); index > g.log.applied && index <= last {
			if err := g.applyEntry(entry); err != nil {
				return fmt.Errorf("applying entry %d: %w", index, err)
			}
		}
	}
	return nil
}

func (g *Group) applyEntry(entry *raftpb.Entry) error {
	g.log.noteApplied(entry)
	if entry.GetType() == raftpb.EntryConfChange {
		var change raftpb.ConfChange
		if err := proto.Unmarshal(entry.GetData(), &change); err != nil {
			return err
		}
		g.log.members, g.nextChange = g.raft.ApplyConfChange(&change), 0
		g.publishMembers()
		return nil
	}
	if len(entry.GetData()) == 0 { // a new leader's first
		return nil
	}
	from, commands, err := decodeEntry(entry.GetData())
	if err != nil || !g.takeOnce(from) {
		return err
	}
	results := make([]any, len(commands))
	for i, command := range commands {
		g.stateMu.Lock()
		results[i], err = g.machine.Apply(store.Overlay{Changes: g.changes, Base: g.stored.Load()}, command)
		g.stateMu.Unlock()
		if err != nil {
			return err
		}
	}
	if from == g.origin(from.serial) {
		g.land(from.serial, results)
	}
	return nil
}

// Progress is how a group stood on this node at its last tick.
type Progress struct{ Leader, Term, Applied, Proposals uint64 }

// Progress gives that.
func (g *Group) Progress() Progress { return *cmp.Or(g.progress.Load(), &Progress{}) }

func (g *Group) noteProgress() {
	now := Progress{Leader: g.Leader(), Term: g.log.term, Applied: g.log.applied}
	for _, f := range g.flights {
		now.Proposals += uint64(len(f.proposals))
	}
	g.progress.Store(&now)
}

func (g *Group) tick() {
	if !g.set.Withdrawn() {
		g.raft.Tick()
		g.steer(g.set.course.Load())
	}
	g.chaseProposals()
	g.chaseRound()
	g.noteProgress()
	if g.log.behind > 0 {
		g.ticksBehind++
	}
	g.trimBacklog()
	if g.ticks++; g.ticks%cacheTicks == 0 {
		g.stateMu.Lock()
		g.cache = &readCache{}
		g.stateMu.Unlock()
	}
}

func (g *Group) checkpointDue() bool {
	g.stateMu.RLock()
	defer g.stateMu.RUnlock()
	return !g.installing && (g.log.behind >= checkpointEntries || g.log.behindSize+g.changes.Size() >= checkpointSize)
}

func (g *Group) checkpointOverdue() bool { return g.ticksBehind >= checkpointTicks }

func (g *Group) stageCheckpoint(batch *store.Batch) {
	g.stateMu.RLock()
	defer g.stateMu.RUnlock()
	for change := range g.changes.All() {
		change.Key = g.stored.Load().Prefix + change.Key
		batch.Add(change)
	}
	g.log.stageCompaction(batch)
}

func (g *Group) finishCheckpoint() error {
	g.stateMu.Lock()
	g.changes, g.cache = &store.Batch{}, &readCache{}
	g.stateMu.Unlock()
	g.ticksBehind = 0
	g.log.behind, g.log.behindSize = 0, 0
	return g.compactLog()
}
