package registry

import (
	"container/list"
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
)

// hints is the queues that may have tasks, as far as this node knows. It lets a
// heartbeat with no work waiting be answered from memory. The hub has the last word.
type hints struct {
	// primed says that the hub has been asked which they are, at least once.
	primed atomic.Bool

	mu      sync.RWMutex
	clock   uint64
	raised  map[string]uint64     // the clock at the last news of each
	waiters map[string]*list.List // of chan struct{}
}

func newHints() *hints { return &hints{raised: map[string]uint64{}, waiters: map[string]*list.List{}} }

func (h *hints) raise(queues ...string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clock++
	for _, queue := range queues {
		h.raised[queue] = h.clock
		h.wakeOne(queue)
	}
}

// wakeOne wakes the longest waiter, which wakes the next if it leaves work behind.
func (h *hints) wakeOne(queue string) {
	if waiters := h.waiters[queue]; waiters != nil {
		select {
		case waiters.Front().Value.(chan struct{}) <- struct{}{}:
		default:
		}
	}
}

// among gives those of some queues that are worth asking for, and the clock.
func (h *hints) among(queues []string) (raised []string, clock uint64) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	for _, queue := range queues {
		if h.raised[queue] > 0 {
			raised = append(raised, queue)
		}
	}
	return raised, h.clock
}

// lower forgets queues that were found empty, unless there has been news of them since the clock.
func (h *hints) lower(queues []string, clock uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, queue := range queues {
		if h.raised[queue] <= clock {
			delete(h.raised, queue)
		}
	}
}

// await gives a channel that is signalled when one of the queues is raised.
func (h *hints) await(queues []string) (wake <-chan struct{}, leave func()) {
	signal, places := make(chan struct{}, 1), make([]*list.Element, len(queues))
	h.mu.Lock()
	defer h.mu.Unlock()
	for i, queue := range queues {
		if h.waiters[queue] == nil {
			h.waiters[queue] = list.New()
		}
		places[i] = h.waiters[queue].PushBack(signal)
	}
	return signal, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		for i, queue := range queues {
			if h.waiters[queue].Remove(places[i]); h.waiters[queue].Len() == 0 {
				delete(h.waiters, queue)
			} else if h.raised[queue] > 0 {
				h.wakeOne(queue)
			}
		}
	}
}

// raise tells every node that queues have tasks.
func (s *Service) raise(queues []string) {
	if len(queues) > 0 {
		s.hints.raise(queues...)
		s.broadcast(news{Raised: queues})
	}
}

// pullHints mends the hints after lost news. It keeps to a twentieth of the hub's time.
func (s *Service) pullHints(ctx context.Context) {
	for pause := time.Duration(0); system.Sleep(ctx, pause); {
		if pause = time.Second; !s.hub.Exists() {
			continue
		}
		began := time.Now()
		_, clock := s.hints.among(nil)
		page, err := s.hub.waiting(ctx, "")
		for ; err == nil && len(page) == queuesPerPage; page, err = s.hub.waiting(ctx, page[len(page)-1]+"\x00") {
			s.hints.raise(page...)
		}
		if err != nil {
			continue
		}
		s.hints.raise(page...)
		s.hints.mu.Lock()
		maps.DeleteFunc(s.hints.raised, func(_ string, last uint64) bool { return last <= clock })
		s.hints.mu.Unlock()
		s.hints.primed.Store(true)
		pause = min(max(pause, 20*time.Since(began)), time.Duration(s.HealthScan))
	}
}
