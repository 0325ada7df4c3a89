package replica

import (
	"encoding/binary"
	"math"
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/meshhost/meshhost/host/internal/store"
)

// A follower that has had a snapshot needs every entry since. If the leader had dropped one, it
// would send another snapshot, and under steady writes it would do so for ever. So a leader keeps
// what its followers need: first in memory, and past that in the store, as a backlog.
const (
	// A group keeps spareTail bytes of applied entries in memory for followers that
	// lag, and its leader up to maxTail for one that it knows to be catching up.
	spareTail = 1 << 20
	maxTail   = 32 << 20
	// A backlog holds at most backlogAllowance bytes, plus twice what has been sent of the snapshot.
	// A follower that needs more takes data more slowly than it is written, so it could not catch up.
	backlogAllowance = 256 << 20

	// snapshotPatience is for how many ticks a follower may seem lost before its snapshot is given up.
	// Taking one in is heavy work, so a brief suspicion is likely just then.
	snapshotPatience = 300

	// kindBacklog starts the key of an entry in a backlog. The node's generation, the backlog's
	// number in that run, and the entry's index follow, each in 8 big-endian bytes. No later run reads them.
	kindBacklog = 'k'
)

func backlogPrefix(generation, number uint64) string {
	prefix := binary.BigEndian.AppendUint64([]byte{kindBacklog}, generation)
	return string(binary.BigEndian.AppendUint64(prefix, number))
}

// backlog is consecutive entries in the store. The entries in memory go on where it ends.
type backlog struct {
	db     store.Reader
	prefix string
	// first is the index of entries[0], and termBefore the term of the entry before that.
	first, termBefore uint64
	entries           []backlogEntry
	size              int64
}

type backlogEntry struct {
	term uint64
	size int64
}

func (b *backlog) key(index uint64) string {
	return string(binary.BigEndian.AppendUint64([]byte(b.prefix), index))
}

// end gives the index after the last entry.
func (b *backlog) end() uint64 { return b.first + uint64(len(b.entries)) }

// FirstIndex implements raft.Storage.
func (l *raftLog) FirstIndex() (uint64, error) {
	if l.backlog != nil {
		return l.backlog.first, nil
	}
	return l.MemoryStorage.FirstIndex()
}

// Term implements raft.Storage.
func (l *raftLog) Term(index uint64) (uint64, error) {
	switch b := l.backlog; {
	case b == nil || index+1 < b.first || index >= b.end():
		return l.MemoryStorage.Term(index)
	case index+1 == b.first:
		return b.termBefore, nil
	default:
		return b.entries[index-b.first].term, nil
	}
}

// Entries implements raft.Storage. It stops at the end of the backlog, which Raft takes for the size limit.
func (l *raftLog) Entries(from, to, maxSize uint64) ([]*raftpb.Entry, error) {
	b := l.backlog
	if b == nil || from < b.first || from >= b.end() {
		return l.MemoryStorage.Entries(from, to, maxSize)
	}
	var entries []*raftpb.Entry
	var size uint64
	for index := from; index < min(to, b.end()); index++ {
		size += uint64(b.entries[index-b.first].size)
		if size > maxSize && len(entries) > 0 {
			break
		}
		value, found, err := b.db.Get(b.key(index))
		if err != nil || !found {
			return nil, raft.ErrCompacted // Raft panics at any other error, and after this one sends a snapshot
		}
		entry, err := decodeStoredEntry(index, value)
		if err != nil {
			return nil, raft.ErrCompacted
		}
		entries = append(entries, entry)
	}
	return entries, nil
}

// neededByFollowers gives the first entry that some follower needs and that the log still has,
// and how large a backlog may grow for it. On any node but the leader, no entry is needed.
func (g *Group) neededByFollowers() (index uint64, limit int64) {
	index, limit = math.MaxUint64, backlogAllowance
	if g.Leader() != g.set.config.Node {
		return index, limit
	}
	first, _ := g.log.FirstIndex() // it can't fail
	down := g.set.course.Load().Down
	g.raft.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) {
		next := p.Next
		if p.State == tracker.StateReplicate {
			next = p.Match + 1 // what is on its way may be lost
		}
		sent := g.snapshotsSent[id]
		if sent != nil && next <= sent.index {
			next = sent.index + 1 // the snapshot may be newer than Raft asked for
		}
		awaitsSnapshot := p.State == tracker.StateSnapshot && sent == nil
		givenUp := down[id] && (sent == nil || sent.downTicks > snapshotPatience)
		if givenUp || next < first || awaitsSnapshot {
			return
		}
		index = min(index, next)
		if sent != nil {
			limit = max(limit, backlogAllowance+2*sent.bytes.Load())
		}
	})
	return index, limit
}

// followSnapshots runs at each tick of a leader, and notes how the receivers of its snapshots are doing.
func (g *Group) followSnapshots(caughtUp, down map[uint64]bool) {
	for id, sent := range g.snapshotsSent {
		switch {
		case caughtUp[id]:
			delete(g.snapshotsSent, id)
		case down[id]:
			sent.downTicks++
		default:
			sent.downTicks = 0
		}
	}
}

// compactLog follows a checkpoint. It drops applied entries from memory, and moves those that a follower needs to the backlog.
func (g *Group) compactLog() error {
	spare := spareTail
	if len(g.log.members.GetVoters())+len(g.log.members.GetLearners()) == 1 {
		spare = 0
	}
	needed, limit := g.neededByFollowers()
	last, err := g.log.lastToDrop(spare, maxTail, needed)
	if err != nil || last == 0 {
		return err
	}
	if needed > last || !g.extendBacklog(needed, last, limit) {
		g.dropBacklog()
	}
	return g.log.Compact(last)
}

// extendBacklog stores the entries in memory from needed to last, and reports whether there was room.
func (g *Group) extendBacklog(needed, last uint64, limit int64) bool {
	s, l := g.set, g.log
	if s.config.Store.Space() != store.SpaceOK {
		return false
	}
	if l.backlog == nil {
		termBefore, err := l.Term(needed - 1)
		if err != nil {
			return false
		}
		s.backlogs++
		prefix := backlogPrefix(s.config.Generation, s.backlogs)
		l.backlog = &backlog{db: s.config.Store, prefix: prefix, first: needed, termBefore: termBefore}
	}
	b := l.backlog
	entries, err := l.MemoryStorage.Entries(b.end(), last+1, math.MaxUint64)
	if err != nil {
		return false
	}
	var batch store.Batch
	for _, entry := range entries {
		size := int64(entryOverhead + len(entry.GetData()))
		batch.Put(b.key(entry.GetIndex()), encodeStoredEntry(entry))
		b.entries = append(b.entries, backlogEntry{term: entry.GetTerm(), size: size})
		b.size += size
	}
	if b.size > limit {
		s.config.Logger.Warn("a replica takes data more slowly than it is written, so it needs another snapshot", "group", g.number)
		return false
	}
	// If the store has failed, the loop's next write finds that out too, and stops the node.
	return s.config.Store.Write(&batch) == nil
}

// trimBacklog runs at each tick, and frees the entries that no follower needs any more.
func (g *Group) trimBacklog() {
	b := g.log.backlog
	if b == nil {
		return
	}
	needed, _ := g.neededByFollowers()
	if needed >= b.end() {
		g.dropBacklog()
		return
	}
	g.set.deleteBacklogEntries(b, b.first, needed)
	for ; b.first < needed; b.first++ {
		b.termBefore = b.entries[0].term
		b.size -= b.entries[0].size
		b.entries = b.entries[1:]
	}
}

func (g *Group) dropBacklog() {
	if b := g.log.backlog; b != nil {
		g.set.deleteBacklogEntries(b, b.first, b.end())
		g.log.backlog = nil
	}
}

// deleteBacklogEntries works off the loop. What it fails to delete goes at the next start.
func (s *Set) deleteBacklogEntries(b *backlog, from, to uint64) {
	var keys []string
	for index := from; index < to; index++ {
		keys = append(keys, b.key(index))
	}
	s.tasks.Go(func() {
		for some := range slices.Chunk(keys, clearStep) {
			var batch store.Batch
			for _, key := range some {
				batch.Delete(key)
			}
			if s.ctx.Err() != nil || s.config.Store.Write(&batch) != nil {
				return
			}
		}
	})
}
