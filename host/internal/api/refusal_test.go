package api

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestAFloodsRefusalsAreSpacedOutAndNoOtherPools(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, ctx, refusal := newRefusalPacer(), t.Context(), wire.Errorf(wire.Overloaded, "busy")
		rate := int64(refusalsPerCore * runtime.GOMAXPROCS(0))
		var answered atomic.Int64
		var flood sync.WaitGroup
		for range rate + 1000 {
			flood.Go(func() {
				_ = p.pace(ctx, ctx, "flood", refusal)
				answered.Add(1)
			})
		}
		synctest.Wait()
		if atOnce := answered.Load(); atOnce < rate || atOnce > rate+rate/100 {
			t.Errorf("%d were refused at once, at a rate of %d", atOnce, rate)
		}
		began := time.Now()
		_ = p.pace(ctx, ctx, "other", refusal)
		_ = p.pace(ctx, ctx, "flood", wire.Errorf(wire.PluginError, "it ran"))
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
