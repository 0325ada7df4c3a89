package stream

import (
	"encoding/binary"
	"math"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
)

// maxPostponement bounds how long work that can't be done yet is put off.
const maxPostponement = time.Hour

// schedule is an index of streams by the time at which they need some work. Times are in Unix milliseconds.
type schedule struct {
	prefix string

	mu sync.Mutex
	// earliest is a time before which the index has no entry. Starting there saves walking
	// over the store's marks of deletion, and saves the scan while nothing is due.
	earliest int64
}

func (s *schedule) key(at int64, name string) string {
	return s.prefix + feed.Number(uint64(at)) + name
}

// move changes a stream's entry. A time of 0 means none.
func (s *schedule) move(t *feed.Turn, name string, from, to int64) {
	if from == to {
		return
	}
	if from != 0 {
		t.Delete(s.key(from, name))
	}
	if to != 0 {
		t.Put(s.key(to, name), nil)
		t.Then(func() { s.lower(to) })
	}
}

func (s *schedule) lower(at int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.earliest = min(s.earliest, at)
}

// due gives up to limit streams whose time has come. They stay due until they are moved. One goroutine may call it.
func (s *schedule) due(db store.Reader, now time.Time, limit int) (names []string, err error) {
	s.mu.Lock()
	start := s.earliest
	s.earliest = math.MaxInt64 // from here on it collects the entries that the scan may miss
	s.mu.Unlock()
	if start > now.UnixMilli() {
		s.lower(start)
		return nil, nil
	}
	err = store.Prefixed{Prefix: s.prefix, Base: db}.Scan(feed.Number(uint64(start)), "", func(item store.Item) bool {
		at := int64(binary.BigEndian.Uint64([]byte(item.Key)))
		s.lower(at)
		if at > now.UnixMilli() {
			return false
		}
		names = append(names, item.Key[8:])
		return len(names) < limit
	})
	if err != nil {
		s.lower(start)
		return nil, err
	}
	return names, nil
}

// timeAfter gives the first time of a schedule that is more than a duration after a moment.
func timeAfter(moment time.Time, d time.Duration) int64 { return max(moment.Add(d).UnixMilli()+1, 1) }

// postpone gives the time at which to try a stream's work again: after a second, doubling up to maxPostponement.
func (r *record) postpone(now time.Time) int64 {
	pause := min(time.Second<<min(r.postponed, 12), maxPostponement)
	r.postponed++
	return timeAfter(now, pause)
}
