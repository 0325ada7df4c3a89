package feed

import (
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
)

// sweepStep bounds the entries that one call of Trim or Purge looks at.
const sweepStep = 1000

// Retention bounds a Log. The oldest entries go first.
type Retention struct {
	Age  time.Duration
	Size int64
	// Allowance is how far the log may grow beyond Size while a subscriber needs its oldest entry.
	Allowance int64
}

// TrimStop is why a call of Trim stopped.
type TrimStop int

// The reasons.
const (
	// Finished means that retention keeps all that is left.
	Finished TrimStop = iota
	// Unfinished means that more may be due in the next turn.
	Unfinished
	// Held means that a subscriber needs the oldest entry.
	Held
)

// Trimming is the result of one call of Trim.
type Trimming struct {
	Dropped []Entry
	Stop    TrimStop
	// Oldest is when the oldest entry arrived, if the call Finished and any is left.
	Oldest time.Time
}

// Trim drops some of the entries that retention does not keep. It stops at one that is needed, unless the log is past
// its allowance. It runs on the Writer, and needed must not change the turn.
func (l *Log) Trim(t *Turn, steady *clock.Steady, keep Retention, needed func(Entry) bool) (Trimming, error) {
	var result Trimming
	if l.staged.Count == 0 {
		return result, nil
	}
	size := l.staged.Size
	err := l.scan(t.Reader, l.staged.Trimmed, func(e Entry) bool {
		if size <= keep.Size && !steady.Passed(e.Time.Add(keep.Age)) {
			result.Oldest = e.Time
			return false
		}
		if size-keep.Allowance <= keep.Size && needed(e) {
			result.Stop = Held
			return false
		}
		result.Dropped = append(result.Dropped, e)
		size -= e.size()
		t.swept += len(e.Value)
		if len(result.Dropped) == sweepStep || t.Full() {
			result.Stop = Unfinished
			return false
		}
		return true
	})
	if err != nil {
		return Trimming{}, err
	}
	if len(result.Dropped) > 0 {
		l.staged.Trimmed = result.Dropped[len(result.Dropped)-1].Position
		l.remove(t, result.Dropped)
	}
	return result, nil
}

// Purge looks at some of the entries past a position, and removes those that are unwanted, wherever they stand.
// It gives the position from which to go on, or 0 at the end. It runs on the Writer, and unwanted must not change the turn.
func (l *Log) Purge(t *Turn, after uint64, unwanted func(Entry) bool) (removed []Entry, next uint64, err error) {
	seen := 0
	err = l.scan(t.Reader, max(after, l.staged.Trimmed), func(e Entry) bool {
		if unwanted(e) {
			removed = append(removed, e)
		}
		seen++
		t.swept += len(e.Value)
		if seen == sweepStep || t.Full() {
			next = e.Position
			return false
		}
		return true
	})
	if err != nil {
		return nil, 0, err
	}
	for _, e := range removed {
		if e.Position == l.staged.Trimmed+1 {
			l.staged.Trimmed = e.Position
		}
	}
	if len(removed) > 0 {
		l.staged.recent, l.staged.recentSize = nil, 0
		l.remove(t, removed)
	}
	return removed, next, nil
}

func (l *Log) remove(t *Turn, entries []Entry) {
	for _, e := range entries {
		t.Delete(l.prefix + Number(e.Position))
		l.staged.Count--
		l.staged.Size -= e.size()
	}
	if l.staged.Count == 0 {
		l.staged = Tip{Trimmed: l.staged.Last, Last: l.staged.Last}
	}
	l.stage(t)
}
