package replica

import (
	"fmt"
	"sync"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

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
	set     *Set
	number  uint32
	machine Machine
	stored  store.Prefixed

	// The loop's own.
	raft        *raft.RawNode
	log         *raftLog
	ticks       int
	ticksBehind int
	serial      uint64
	proposed    map[uint64][]Proposal // by the serial of their entry
	reading     *round

	stateMu sync.RWMutex
	changes *store.Batch // applied since the last checkpoint
	cache   *readCache

	queueMu   sync.Mutex
	queue     []Proposal
	nextRound *round
	closed    bool
}

func openGroup(s *Set, number uint32, machine Machine) (*Group, error) {
	log, err := openLog(s.config.Store, number, s.config.Node)
	if err != nil {
		return nil, err
	}
	g := &Group{
		set: s, number: number, machine: machine, log: log,
		stored:   store.Prefixed{Prefix: groupKey(kindState, number), Base: s.config.Store},
		proposed: map[uint64][]Proposal{},
		changes:  &store.Batch{},
		cache:    &readCache{},
	}
	if err := machine.Load(g.stored); err != nil {
		return nil, err
	}
	g.raft, err = raft.NewRawNode(&raft.Config{
		ID:                        s.config.Node,
		ElectionTick:              10,
		HeartbeatTick:             1,
		Storage:                   log,
		Applied:                   log.applied,
		MaxSizePerMsg:             entrySize,
		MaxCommittedSizePerReady:  4 * turnSize,
		MaxUncommittedEntriesSize: 8 * turnSize,
		MaxInflightMsgs:           256,
		CheckQuorum:               true,
		PreVote:                   true,
		Logger:                    newRaftLogger(s.config.Logger.With("group", number)),
	})
	if err != nil {
		return nil, err
	}
	// The only voter need not wait out an election time-out.
	return g, g.raft.Campaign()
}

// Get implements store.Reader.
func (g *Group) Get(key string) ([]byte, bool, error) {
	g.stateMu.RLock()
	value, found, changed := g.changes.Lookup(key)
	cache := g.cache
	g.stateMu.RUnlock()
	if changed {
		return value, found, nil
	}
	if value, cached := cache.get(key); cached {
		return value, value != nil, nil
	}
	value, found, err := g.stored.Get(key)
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
	stored := store.Prefixed{Prefix: g.stored.Prefix, Base: base}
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

// advance finishes a Ready whose entries are synced.
func (g *Group) advance(ready raft.Ready) error {
	if err := g.log.Append(ready.Entries); err != nil {
		return err
	}
	for _, entry := range ready.CommittedEntries {
		if err := g.applyEntry(entry); err != nil {
			return fmt.Errorf("applying entry %d: %w", entry.GetIndex(), err)
		}
	}
	g.finishRound()
	g.raft.Advance(ready)
	return nil
}

func (g *Group) applyEntry(entry *raftpb.Entry) error {
	g.log.noteApplied(entry)
	if len(entry.GetData()) == 0 { // a new leader's first
		return nil
	}
	from, commands, err := decodeEntry(entry.GetData())
	if err != nil {
		return err
	}
	results := make([]any, len(commands))
	for i, command := range commands {
		g.stateMu.Lock()
		results[i], err = g.machine.Apply(store.Overlay{Changes: g.changes, Base: g.stored}, command)
		g.stateMu.Unlock()
		if err != nil {
			return err
		}
	}
	if from.node == g.set.config.Node && from.generation == g.set.config.Generation {
		for i, p := range g.proposed[from.serial] {
			p.Done(results[i], nil)
		}
		delete(g.proposed, from.serial)
	}
	return nil
}

func (g *Group) tick() {
	g.raft.Tick()
	if g.log.behind > 0 {
		g.ticksBehind++
	}
	if g.ticks++; g.ticks%cacheTicks == 0 {
		g.stateMu.Lock()
		g.cache = &readCache{}
		g.stateMu.Unlock()
	}
}

func (g *Group) checkpointDue() bool {
	g.stateMu.RLock()
	defer g.stateMu.RUnlock()
	return g.log.behind >= checkpointEntries || g.log.behindSize+g.changes.Size() >= checkpointSize
}

func (g *Group) checkpointOverdue() bool { return g.ticksBehind >= checkpointTicks }

func (g *Group) stageCheckpoint(batch *store.Batch) {
	g.stateMu.RLock()
	defer g.stateMu.RUnlock()
	for change := range g.changes.All() {
		change.Key = g.stored.Prefix + change.Key
		batch.Add(change)
	}
	g.log.stageCompaction(batch)
}

func (g *Group) finishCheckpoint() error {
	g.stateMu.Lock()
	g.changes, g.cache = &store.Batch{}, &readCache{}
	g.stateMu.Unlock()
	g.ticksBehind = 0
	return g.log.finishCompaction()
}
