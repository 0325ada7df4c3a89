package stream

import (
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
)

// An orphan is a message that waits in memory for a parent. One that is dropped is fetched again, with its parents,
// if it is genuine.
const (
	// maxHeld bounds the bytes of the orphans of all streams, and maxOrphaned the streams that have any.
	maxHeld     = 64 << 20
	maxOrphaned = 1024
	// orphanPatience is how long orphans wait with none of them delivered before they are dropped.
	orphanPatience = 30 * time.Second
	// repairDelay lets a parent that is on its way by another link arrive unasked.
	repairDelay = 20 * time.Millisecond
	repairPause = 100 * time.Millisecond
)

// orphans is the Writer's own, except for appeared.
type orphans struct {
	// sizes has the streams with orphans, which stay loaded, and the bytes that each holds. total is their sum.
	sizes    map[*stream]int
	total    int
	appeared chan struct{}
}

func newOrphans() orphans {
	return orphans{sizes: map[*stream]int{}, appeared: make(chan struct{}, 1)}
}

// trackOrphans follows a change of a stream, and drops its orphans if there are too many. It runs on the Writer.
func (s *Service) trackOrphans(st *stream) {
	o := &s.orphans
	before, tracked := o.sizes[st]
	others := o.total - before
	if others+st.graph.HeldSize() > maxHeld || !tracked && len(o.sizes) >= maxOrphaned {
		s.dropOrphans(st)
	}
	o.total = others + st.graph.HeldSize()
	if st.graph.Orphans() == 0 {
		if tracked {
			delete(o.sizes, st)
			s.cache.release(st)
		}
		return
	}
	if !tracked {
		s.cache.retain(st)
	}
	if !tracked || st.graph.HeldSize() < before {
		st.waiting = time.Now()
	}
	o.sizes[st] = st.graph.HeldSize()
	signal(o.appeared)
}

func (s *Service) dropOrphans(st *stream) {
	if count := st.graph.Orphans(); count > 0 {
		s.Metrics.Count("stream", "orphan_dropped", count)
		st.graph.DropOrphans()
	}
}

// repair asks every peer for the parents that orphans wait for.
func (s *Service) repair() {
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-s.orphans.appeared:
		}
		for pause := repairDelay; sleep(s.ctx, pause) == nil; pause = repairPause {
			names := s.reviewOrphans()
			if len(names) == 0 {
				break
			}
			for _, peer := range s.Peers() {
				request := s.newPacker(peer)
				_ = s.addStates(request, names, nil) // they are loaded, or need nothing any more
				request.flush()
			}
		}
	}
}

// reviewOrphans drops the orphans that have waited too long, and gives the streams that still have some.
func (s *Service) reviewOrphans() (names []string) {
	_ = s.Writer.Do(func(*feed.Turn) error { // it fails only as the node stops
		for st := range s.orphans.sizes {
			if time.Since(st.waiting) <= orphanPatience {
				names = append(names, st.name)
				continue
			}
			s.dropOrphans(st)
			s.trackOrphans(st)
		}
		return nil
	})
	return names
}
