package testkit

import (
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
)

// Stall is an HTTP server that keeps plugins' requests waiting, so that a test decides when their callbacks end.
type Stall struct {
	URL, Address string
	// Free is how many more requests are answered at once. Waiting counts those that are being kept, and Total all.
	Free, Waiting, Total atomic.Int64
	// Release answers all requests, from now on.
	Release func()
}

// NewStall starts one. It is released as the test ends, before the cleanups run.
func NewStall(t testing.TB) *Stall {
	released := make(chan struct{})
	s := &Stall{Release: sync.OnceFunc(func() { close(released) })}
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		s.Total.Add(1)
		if s.Free.Add(-1) >= 0 {
			return
		}
		s.Waiting.Add(1)
		defer s.Waiting.Add(-1)
		select {
		case <-released:
		case <-r.Context().Done():
		case <-t.Context().Done():
		}
	}))
	t.Cleanup(server.Close)
	s.URL, s.Address = server.URL, server.Listener.Addr().String()
	return s
}

// AwaitWaiting returns once at least that many requests are being kept.
func (s *Stall) AwaitWaiting(t testing.TB, count int64) {
	t.Helper()
	Eventually(t, "callbacks are stalled", func() bool { return s.Waiting.Load() >= count })
}
