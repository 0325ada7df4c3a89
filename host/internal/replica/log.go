package replica

import (
	"encoding/binary"
	"errors"
	"fmt"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
)

// A group's keys are one of these bytes, then its number in 4 big-endian bytes.
const (
	kindCheckpoint = 'c' // the index, term and voters that the stored state stands for
	kindVote       = 'v' // the term and the vote in it
	kindEntry      = 'l' // then the index in 8 big-endian bytes
	kindState      = 's' // then the Machine's key
)

func groupKey(kind byte, group uint32) string {
	return string(binary.BigEndian.AppendUint32([]byte{kind}, group))
}

// raftLog is the entries after a group's last checkpoint: in memory for Raft to
// read, and in the store for the next start.
type raftLog struct {
	*raft.MemoryStorage
	group      uint32
	members    *raftpb.ConfState
	term, vote uint64

	applied, appliedTerm uint64
	// behind and behindSize measure the applied entries that no checkpoint has.
	behind, behindSize int
}

func openLog(s store.Reader, group uint32, self uint64) (*raftLog, error) {
	// A new group starts from an empty checkpoint at index 1 rather than 0, so
	// that even its first members are learnt from a snapshot.
	start := &raftpb.SnapshotMetadata{
		Index: new(uint64(1)), Term: new(uint64(1)),
		ConfState: &raftpb.ConfState{Voters: []uint64{self}},
	}
	data, found, err := s.Get(groupKey(kindCheckpoint, group))
	if err == nil && found {
		err = proto.Unmarshal(data, start)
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
		l.term, l.vote = d.Uint(), d.Uint()
		err = d.Err
	}
	if err != nil {
		return nil, fmt.Errorf("reading the vote: %w", err)
	}
	entries, err := l.readEntries(s)
	if err != nil {
		return nil, err
	}
	// The commit index is not stored: a leader finds it again.
	hard := &raftpb.HardState{Term: new(l.term), Vote: new(l.vote), Commit: new(l.applied)}
	return l, errors.Join(l.ApplySnapshot(&raftpb.Snapshot{Metadata: start}), l.SetHardState(hard), l.Append(entries))
}

func (l *raftLog) readEntries(s store.Reader) (entries []*raftpb.Entry, err error) {
	next := l.applied + 1
	scanErr := s.Scan(l.entryKey(next), store.PrefixEnd(groupKey(kindEntry, l.group)), func(item store.Item) bool {
		d := codec.Decoder{Rest: item.Value}
		term, kind := d.Uint(), raftpb.EntryType(d.Uint())
		if d.Err != nil || item.Key != l.entryKey(next) {
			err = fmt.Errorf("the log is damaged: entry %d is missing or malformed", next)
			return false
		}
		entries = append(entries, &raftpb.Entry{Index: new(next), Term: &term, Type: &kind, Data: d.Rest})
		next++
		return true
	})
	return entries, errors.Join(scanErr, err)
}

func (l *raftLog) entryKey(index uint64) string {
	key := binary.BigEndian.AppendUint32(append(make([]byte, 0, 13), kindEntry), l.group)
	return string(binary.BigEndian.AppendUint64(key, index))
}

// stage adds to batch what must be synced before ready is acted on.
func (l *raftLog) stage(batch *store.Batch, ready raft.Ready) {
	if hard := ready.HardState; !raft.IsEmptyHardState(hard) && (hard.GetTerm() != l.term || hard.GetVote() != l.vote) {
		l.term, l.vote = hard.GetTerm(), hard.GetVote()
		batch.Put(groupKey(kindVote, l.group), codec.AppendUints(nil, l.term, l.vote))
	}
	for _, entry := range ready.Entries {
		value := codec.AppendUints(make([]byte, 0, 12+len(entry.GetData())), entry.GetTerm(), uint64(entry.GetType()))
		batch.Put(l.entryKey(entry.GetIndex()), append(value, entry.GetData()...))
	}
}

func (l *raftLog) noteApplied(entry *raftpb.Entry) {
	l.applied, l.appliedTerm = entry.GetIndex(), entry.GetTerm()
	l.behind++
	l.behindSize += len(entry.GetData())
}

// stageCompaction moves the checkpoint up to the applied index and drops the
// entries before it. The state that they made must be in the same batch.
func (l *raftLog) stageCompaction(batch *store.Batch) {
	for i := range uint64(l.behind) {
		batch.Delete(l.entryKey(l.applied - i))
	}
	// Marshal fails only on invalid strings or missing required fields, and this has neither.
	data, _ := proto.Marshal(&raftpb.SnapshotMetadata{Index: new(l.applied), Term: new(l.appliedTerm), ConfState: l.members})
	batch.Put(groupKey(kindCheckpoint, l.group), data)
}

func (l *raftLog) finishCompaction() error {
	l.behind, l.behindSize = 0, 0
	return l.Compact(l.applied)
}
