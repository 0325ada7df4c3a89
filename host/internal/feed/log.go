package feed

import (
	"cmp"
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
)

const (
	// PageSize is where a read stops, however many entries it was asked for.
	PageSize = 4 << 20
	// entryOverhead is about what an entry and its indexes take beside its value.
	entryOverhead = 256
	trimStep      = 1000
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

// Retention bounds a Log. The oldest entries go first.
type Retention struct {
	Age  time.Duration
	Size int64
}

// Tip is a Log as readers see it at one moment.
type Tip struct {
	// Trimmed is the last position that is gone, and Last the last that is there.
	Trimmed, Last uint64
	Size          int64
	// Grown closes when there is a later entry.
	Grown chan struct{}

	recent     []Entry // ending with Last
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
		l.staged, err = Tip{Trimmed: d.Uint(), Last: d.Uint(), Size: int64(d.Uint())}, d.Err
	}
	l.publish()
	return l, err
}

// Tip gives what has been synced.
func (l *Log) Tip() *Tip { return l.tip.Load() }

func (l *Log) publish() {
	old, next := l.Tip(), l.staged
	if old != nil && old.Last == next.Last {
		next.Grown = old.Grown
		l.tip.Store(&next)
		return
	}
	next.Grown = make(chan struct{})
	if l.tip.Store(&next); old != nil {
		close(old.Grown)
	}
}

func (l *Log) stage(t *Turn) {
	t.Put(l.prefix, codec.AppendUints(nil, l.staged.Trimmed, l.staged.Last, uint64(l.staged.Size)))
	t.Then(l.publish)
}

// Append adds an entry and gives its position.
func (l *Log) Append(t *Turn, value []byte) uint64 {
	l.staged.Last++
	l.staged.Size += int64(len(value) + entryOverhead)
	e := Entry{l.staged.Last, t.Now.UTC(), value}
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

// Read gives up to limit entries past a position, and stops at the one that reaches PageSize.
func (l *Log) Read(after uint64, limit int) (entries []Entry, err error) {
	tip, size := l.Tip(), 0
	if after >= tip.Last {
		return nil, nil
	}
	if ahead := tip.Last - max(after, tip.Trimmed); ahead <= uint64(len(tip.recent)) {
		entries = tip.recent[len(tip.recent)-int(ahead):]
		return slices.Clone(entries[:min(len(entries), limit)]), nil
	}
	err = l.scan(l.db, max(after, tip.Trimmed), func(e Entry) bool {
		entries, size = append(entries, e), size+len(e.Value)
		return len(entries) < limit && size < PageSize && e.Position < tip.Last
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

// trim drops some of the entries that retention does not keep, and reports whether more may be due.
func (l *Log) trim(t *Turn, steady *clock.Steady, keep Retention, dropped func(Entry)) (more bool, err error) {
	if l.staged.Trimmed == l.staged.Last {
		return false, nil
	}
	var due []Entry
	size, read := l.staged.Size, 0
	err = l.scan(t.Reader, l.staged.Trimmed, func(e Entry) bool {
		if size <= keep.Size && !steady.Passed(e.Time.Add(keep.Age)) {
			return false
		}
		due, size, read = append(due, e), size-int64(len(e.Value)+entryOverhead), read+len(e.Value)
		more = len(due) == trimStep || read >= PageSize
		return !more
	})
	for _, e := range due {
		t.Delete(l.prefix + Number(e.Position))
		l.staged.Trimmed, l.staged.Size = e.Position, size
		dropped(e)
	}
	if len(due) > 0 {
		l.stage(t)
	}
	return more, err
}

// Trim drops the entries that retention does not keep, in as many turns as it takes.
func (l *Log) Trim(w *Writer, keep Retention, dropped func(*Turn, Entry)) (err error) {
	for more := true; more && err == nil; {
		err = w.Do(func(t *Turn) (err error) {
			more, err = l.trim(t, w.Clock, keep, func(e Entry) { dropped(t, e) })
			return err
		})
	}
	return err
}
