package api

import (
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/limits"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestAFloodsRefusalsAreSpacedOutAndNoOtherPools(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, ctx, refusal := newRefusalPacer(), t.Context(), wire.Errorf(wire.Overloaded, "busy")
		request := &http.Request{ProtoMajor: 2}
		rate := int64(refusalsPerCore * runtime.GOMAXPROCS(0))
		var answered atomic.Int64
		var flood sync.WaitGroup
		for range rate + 1000 {
			flood.Go(func() {
				_ = p.pace(request, ctx, "flood", refusal)
				answered.Add(1)
			})
		}
		synctest.Wait()
		if atOnce := answered.Load(); atOnce < rate || atOnce > rate+rate/100 {
			t.Errorf("%d were refused at once, at a rate of %d", atOnce, rate)
		}
		began := time.Now()
		_ = p.pace(request, ctx, "other", refusal)
		_ = p.pace(request, ctx, "flood", wire.Errorf(wire.PluginError, "it ran"))
		if time.Since(began) != 0 {
			t.Error("another pool's refusal, or another error, was held")
		}
		flood.Wait()

		for range 100 * rate {
			if delay := p.delay("flood"); delay > maxRefusalDelay {
				t.Fatalf("one is held for %s", delay)
			}
		}
		time.Sleep(2 * maxRefusalDelay)
		if delay := p.delay("flood"); delay > 0 {
			t.Errorf("after the flood one is held for %s", delay)
		}
	})
}

func TestHeldRefusalsTakeOnlyTheirPoolsShareOfConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, refusal := newRefusalPacer(), wire.Errorf(wire.Overloaded, "busy")
		for p.delay("flood") <= 0 {
			continue
		}
		isHeld := func() bool {
			began := time.Now()
			_ = p.pace(&http.Request{ProtoMajor: 1}, t.Context(), "flood", refusal)
			return time.Since(began) > 0
		}
		if !isHeld() {
			t.Error("a refusal past the rate was not held")
		}
		share := 0
		for limits.Waiters.TakeFor("flood", 1) == nil {
			share++
		}
		defer limits.Waiters.ReleaseFor("flood", share)
		if isHeld() {
			t.Error("a refusal was held past its pool's share")
		}
	})
}
