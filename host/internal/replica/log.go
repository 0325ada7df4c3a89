package replica

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
)

// A group's keys are one of these bytes, then its number in 4 big-endian bytes.
const (
	kindCheckpoint = 'c' // the index, term and voters that the stored state stands for
	kindVote       = 'v' // the term, the vote in it, and an index known to be committed
	kindEntry      = 'l' // then the index in 8 big-endian bytes
	kindState      = 's' // then the Machine's key
	kindOtherState = 't' // the same; each snapshot arrives in the one of the two that is not in use
	kindForgotten  = 'f' // the term and index of the last entry in a copy that was wiped
	kindInUse      = 'u' // which of the two holds the state; kindState if absent
	kindFounding   = 'g' // a pb.Founding: the founding that this replica belongs to; 0 if absent
)

func groupKey(kind byte, group uint32) string {
	return string(binary.BigEndian.AppendUint32([]byte{kind}, group))
}

// raftLog is a group's entries: in memory for Raft to read, and those after the
// last checkpoint also in the store, for the next start.
type raftLog struct {
	*raft.MemoryStorage
	group      uint32
	members    *raftpb.ConfState
	term, vote uint64
	commit     uint64
	last       uint64 // the last index in the store

	// backlog has the entries before those in memory, while a follower needs them. It is nil otherwise.
	backlog *backlog

	// forgotten is where a copy that was wiped had ended. Others may count on this node for all
	// up to there, so it backs no candidate, and takes no snapshot, that falls short of it.
	forgotten place

	applied, appliedTerm uint64
	// behind and behindSize measure the applied entries that no checkpoint has.
	behind, behindSize int
}

// place is an entry, by which Raft tells which of two logs is further.
type place struct{ term, index uint64 }

func (p place) before(other place) bool {
	return cmp.Or(cmp.Compare(p.term, other.term), cmp.Compare(p.index, other.index)) < 0
}

// stageForgetting notes the end of a log that is about to be wiped.
func (l *raftLog) stageForgetting(batch *store.Batch) {
	if term, err := l.Term(l.last); err == nil && l.forgotten.before(place{term, l.last}) {
		batch.Put(groupKey(kindForgotten, l.group), codec.AppendUints(nil, term, l.last))
	}
}

// firstPosition has index 1 rather than 0, so that a joiner learns even the first voter from a snapshot.
func firstPosition(node uint64) *raftpb.SnapshotMetadata {
	return &raftpb.SnapshotMetadata{Index: new(uint64(1)), Term: new(uint64(1)), ConfState: &raftpb.ConfState{Voters: []uint64{node}}}
}

// openLog reads a group's log. If there is none, a founder becomes the only voter,
// and any other node waits for a snapshot.
func openLog(s store.Reader, group uint32, founder uint64) (*raftLog, error) {
	start := &raftpb.SnapshotMetadata{ConfState: &raftpb.ConfState{}}
	data, found, err := s.Get(groupKey(kindCheckpoint, group))
	if err == nil && found {
		err = proto.Unmarshal(data, start)
	} else if founder != 0 {
		start = firstPosition(founder)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the checkpoint: %w", err)
	}
	l := &raftLog{
		MemoryStorage: raft.NewMemoryStorage(),
		group:         group, members: start.GetConfState(), term: start.GetTerm(),
		applied: start.GetIndex(), appliedTerm: start.GetTerm(),
	}
	if data, found, err = s.Get(groupKey(kindVote, group)); err == nil && found {
		d := codec.Decoder{Rest: data}
		if l.term, l.vote = d.Uint(), d.Uint(); len(d.Rest) > 0 {
			l.commit = d.Uint()
		}
		err = d.Err
	}
	if err != nil {
		return nil, fmt.Errorf("reading the vote: %w", err)
	}
	if data, found, err = s.Get(groupKey(kindForgotten, group)); err == nil && found {
		d := codec.Decoder{Rest: data}
		l.forgotten = place{d.Uint(), d.Uint()}
		err = d.Err
	}
	if err != nil {
		return nil, fmt.Errorf("reading where the last copy ended: %w", err)
	}
	l.term = max(l.term, start.GetTerm())
	entries, err := l.readEntries(s)
	if err != nil {
		return nil, err
	}
	if l.commit, l.last = max(l.commit, l.applied), l.applied+uint64(len(entries)); l.commit > l.last {
		return nil, fmt.Errorf("the log is damaged: it ends at entry %d, and entry %d was committed", l.last, l.commit)
	}
	hard := &raftpb.HardState{Term: new(l.term), Vote: new(l.vote), Commit: new(l.commit)}
	if err := l.ApplySnapshot(&raftpb.Snapshot{Metadata: start}); err != nil {
		return nil, err
	}
	if err := l.SetHardState(hard); err != nil {
		return nil, err
	}
	return l, l.Append(entries)
}

func (l *raftLog) readEntries(s store.Reader) (entries []*raftpb.Entry, err error) {
	next := l.applied + 1
	scanErr := s.Scan(l.entryKey(next), store.PrefixEnd(groupKey(kindEntry, l.group)), func(item store.Item) bool {
		entry, decodeErr := decodeStoredEntry(next, item.Value)
		if decodeErr != nil || item.Key != l.entryKey(next) {
			err = fmt.Errorf("the log is damaged: entry %d is missing or malformed", next)
			return false
		}
		entries = append(entries, entry)
		next++
		return true
	})
	return entries, errors.Join(scanErr, err)
}

func encodeStoredEntry(entry *raftpb.Entry) []byte {
	value := codec.AppendUints(make([]byte, 0, 12+len(entry.GetData())), entry.GetTerm(), uint64(entry.GetType()))
	return append(value, entry.GetData()...)
}

func decodeStoredEntry(index uint64, value []byte) (*raftpb.Entry, error) {
	d := codec.Decoder{Rest: value}
	term := d.Uint()
	kind := raftpb.EntryType(d.Uint())
	return &raftpb.Entry{Index: &index, Term: &term, Type: &kind, Data: d.Rest}, d.Err
}

func (l *raftLog) entryKey(index uint64) string {
	key := binary.BigEndian.AppendUint32(append(make([]byte, 0, 13), kindEntry), l.group)
	return string(binary.BigEndian.AppendUint64(key, index))
}

// Snapshot implements raft.Storage. The state itself is streamed beside Raft.
func (l *raftLog) Snapshot() (*raftpb.Snapshot, error) {
	return &raftpb.Snapshot{Metadata: l.position()}, nil
}

func (l *raftLog) position() *raftpb.SnapshotMetadata {
	return &raftpb.SnapshotMetadata{Index: new(l.applied), Term: new(l.appliedTerm), ConfState: proto.CloneOf(l.members)}
}

// stage adds to batch what must be synced before ready is acted on.
func (l *raftLog) stage(batch *store.Batch, ready raft.Ready) {
	// The commit index is not worth a sync, since a leader finds it again. But it is
	// stored as a change of members is appended, so that no start is two changes behind,
	// and as one commits, so that a new voter can help elect that leader.
	changesMembers := func(e *raftpb.Entry) bool { return e.GetType() != raftpb.EntryNormal }
	mustWrite := slices.ContainsFunc(ready.Entries, changesMembers) || slices.ContainsFunc(ready.CommittedEntries, changesMembers)
	if hard := ready.HardState; !raft.IsEmptyHardState(hard) {
		mustWrite = mustWrite || hard.GetTerm() != l.term || hard.GetVote() != l.vote
		l.term, l.vote, l.commit = hard.GetTerm(), hard.GetVote(), hard.GetCommit()
	}
	if mustWrite {
		batch.Put(groupKey(kindVote, l.group), codec.AppendUints(nil, l.term, l.vote, l.commit))
	}
	if !raft.IsEmptySnap(ready.Snapshot) {
		at := ready.Snapshot.GetMetadata()
		l.stageCut(batch, l.applied-uint64(l.behind))
		l.stagePosition(batch, at)
		l.last = at.GetIndex()
	}
	for _, entry := range ready.Entries {
		batch.Put(l.entryKey(entry.GetIndex()), encodeStoredEntry(entry))
	}
	if n := len(ready.Entries); n > 0 {
		l.stageCut(batch, ready.Entries[n-1].GetIndex()) // what an earlier leader left
	}
}

// stageCut makes last the end of the stored log.
func (l *raftLog) stageCut(batch *store.Batch, last uint64) {
	for ; l.last > last; l.last-- {
		batch.Delete(l.entryKey(l.last))
	}
	l.last = last
}

func (l *raftLog) stagePosition(batch *store.Batch, at *raftpb.SnapshotMetadata) {
	// Marshal fails only on invalid strings or missing required fields, and this has neither.
	data, _ := proto.Marshal(at)
	batch.Put(groupKey(kindCheckpoint, l.group), data)
}

// restore follows a staged snapshot once it is synced.
func (l *raftLog) restore(snapshot *raftpb.Snapshot) error {
	at := snapshot.GetMetadata()
	l.applied, l.appliedTerm, l.members = at.GetIndex(), at.GetTerm(), at.GetConfState()
	l.behind, l.behindSize = 0, 0
	return l.ApplySnapshot(snapshot)
}

func (l *raftLog) noteApplied(entry *raftpb.Entry) {
	l.applied, l.appliedTerm = entry.GetIndex(), entry.GetTerm()
	l.behind++
	l.behindSize += len(entry.GetData())
}

// stageCompaction moves the checkpoint up to the applied index and drops the
// stored entries before it. The state that they made must be in the same batch.
func (l *raftLog) stageCompaction(batch *store.Batch) {
	for i := range uint64(l.behind) {
		batch.Delete(l.entryKey(l.applied - i))
	}
	l.stagePosition(batch, l.position())
}

// entryOverhead is about what memory an entry takes beside its data.
const entryOverhead = 200

// lastToDrop gives the last applied entry that should leave memory, or 0 if none should. For
// followers that lag it keeps the last spare bytes, and up to most bytes back to index needed.
func (l *raftLog) lastToDrop(spare, most int, needed uint64) (uint64, error) {
	first, _ := l.MemoryStorage.FirstIndex() // it can't fail
	if first > l.applied {
		return 0, nil
	}
	entries, err := l.MemoryStorage.Entries(first, l.applied+1, math.MaxUint64)
	if err != nil {
		return 0, err
	}
	size := 0
	for _, entry := range slices.Backward(entries) {
		size += entryOverhead + len(entry.GetData())
		if size > most || size > spare && entry.GetIndex() < needed {
			return entry.GetIndex(), nil
		}
	}
	return 0, nil
}
