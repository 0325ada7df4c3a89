package feed

import (
	"cmp"
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
)

const (
	// PageSize is where a read for a client stops, however many entries it was asked for.
	PageSize = 4 << 20
	// entryOverhead is about what an entry and its indexes take beside its value.
	entryOverhead = 256
	// recentSize bounds the newest entries that are kept in memory, where live readers find them.
	recentSize = 16 << 10
)

// Number gives a number as it stands in a key.
func Number(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }

// Entry is one of a Log's. Positions count from 1.
type Entry struct {
	Position uint64
	Time     time.Time // of its arrival on this node
	Value    []byte
}

func (e Entry) size() int64 { return int64(len(e.Value) + entryOverhead) }

// Tip is a Log as readers see it at one moment.
type Tip struct {
	// Every position up to Trimmed is gone, and Last is the last that was given out.
	Trimmed, Last uint64
	// Count is the number of entries. Some between Trimmed and Last may have been removed.
	Count uint64
	Size  int64
	// Grown closes when there is a later entry.
	Grown chan struct{}

	recent     []Entry // without a hole, and ending with Last
	recentSize int
}

// Log is entries under one prefix of the store. Append runs on the Writer.
type Log struct {
	db     store.Reader
	prefix string
	staged Tip
	tip    atomic.Pointer[Tip]
}

// Open reads where a log stands. It has the key prefix, and those of prefix and 8 bytes more.
func Open(db store.Reader, prefix string) (*Log, error) {
	l := &Log{db: db, prefix: prefix}
	data, found, err := db.Get(prefix)
	if found {
		d := codec.Decoder{Rest: data}
		l.staged = Tip{Trimmed: d.Uint(), Last: d.Uint(), Size: int64(d.Uint())}
		l.staged.Count = l.staged.Last - l.staged.Trimmed
		if len(d.Rest) > 0 { // data format 1 has no holes, and so no count
			l.staged.Count = d.Uint()
		}
		err = d.Err
	}
	l.publish()
	return l, err
}

// Tip gives what has been synced.
func (l *Log) Tip() *Tip { return l.tip.Load() }

// Staged gives the log as the Writer has it. It runs on the Writer.
func (l *Log) Staged() Tip { return l.staged }

func (l *Log) publish() {
	old, next := l.Tip(), l.staged
	if old != nil && old.Last == next.Last {
		next.Grown = old.Grown
		l.tip.Store(&next)
		return
	}
	next.Grown = make(chan struct{})
	l.tip.Store(&next)
	if old != nil {
		close(old.Grown)
	}
}

func (l *Log) stage(t *Turn) {
	t.Put(l.prefix, codec.AppendUints(nil, l.staged.Trimmed, l.staged.Last, uint64(l.staged.Size), l.staged.Count))
	t.Then(l.publish)
}

// StartAfter has a log that never had an entry give out positions above one. It runs on the Writer, before Append.
func (l *Log) StartAfter(position uint64) {
	if l.staged.Last == 0 {
		l.staged.Trimmed, l.staged.Last = position, position
	}
}

// Free deletes the last key of a log that has no entries.
func (l *Log) Free(t *Turn) { t.Delete(l.prefix) }

// Append adds an entry and gives its position.
func (l *Log) Append(t *Turn, value []byte) uint64 {
	l.staged.Last++
	e := Entry{l.staged.Last, t.Now.UTC(), value}
	l.staged.Count++
	l.staged.Size += e.size()
	t.Put(l.prefix+Number(e.Position), append(codec.AppendUints(make([]byte, 0, 10+len(value)), uint64(e.Time.UnixNano())), value...))
	l.staged.remember(e)
	l.stage(t)
	return l.staged.Last
}

func (t *Tip) remember(e Entry) {
	t.recent, t.recentSize = append(t.recent, e), t.recentSize+len(e.Value)+entryOverhead
	for ; t.recentSize > recentSize; t.recent = t.recent[1:] {
		t.recentSize -= len(t.recent[0].Value) + entryOverhead
	}
	if len(t.recent) == 0 {
		t.recent = nil // or the array would keep a large value
	}
}

func (l *Log) scan(db store.Reader, after uint64, visit func(Entry) bool) (err error) {
	scanErr := db.Scan(l.prefix+Number(after)+"\x00", store.PrefixEnd(l.prefix), func(item store.Item) bool {
		d := codec.Decoder{Rest: item.Value}
		e := Entry{Position: binary.BigEndian.Uint64([]byte(item.Key[len(l.prefix):])), Time: time.Unix(0, int64(d.Uint())).UTC()}
		e.Value, err = d.Rest, d.Err
		return err == nil && visit(e)
	})
	return cmp.Or(scanErr, err)
}

// Read gives up to limit entries past a position, and stops at the one that reaches size.
func (l *Log) Read(after uint64, limit, size int) (entries []Entry, err error) {
	tip := l.Tip()
	after = max(after, tip.Trimmed)
	if after >= tip.Last {
		return nil, nil
	}
	if ahead := tip.Last - after; ahead <= uint64(len(tip.recent)) {
		entries = tip.recent[len(tip.recent)-int(ahead):]
		return slices.Clone(entries[:min(len(entries), limit)]), nil
	}
	err = l.scan(l.db, after, func(e Entry) bool {
		entries = append(entries, e)
		size -= len(e.Value)
		return len(entries) < limit && size > 0 && e.Position < tip.Last
	})
	return entries, err
}

// Get gives one entry, if it is still there.
func (l *Log) Get(position uint64) (Entry, bool, error) {
	data, found, err := l.db.Get(l.prefix + Number(position))
	if !found {
		return Entry{}, false, err
	}
	d := codec.Decoder{Rest: data}
	e := Entry{Position: position, Time: time.Unix(0, int64(d.Uint())).UTC()}
	e.Value = d.Rest
	return e, true, d.Err
}
