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
	"github.com/meshhost/meshhost/host/internal/testkit"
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
				_ = p.pace(ctx, request, nil, "flood", refusal)
				answered.Add(1)
			})
		}
		synctest.Wait()
		if atOnce := answered.Load(); atOnce < rate || atOnce > rate+rate/100 {
			t.Errorf("%d were refused at once, at a rate of %d", atOnce, rate)
		}
		began := time.Now()
		_ = p.pace(ctx, request, nil, "other", refusal)
		_ = p.pace(ctx, request, nil, "flood", wire.Errorf(wire.PluginError, "it ran"))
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

func TestHeldRefusalsGiveTheirConnectionsToNewClients(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, reply := newRefusalPacer(), http.Header{}
		for p.delay("flood") < time.Second {
			continue
		}
		open := limits.Descriptors()
		testkit.Check(t, limits.Connections.Take(open)) // an empty share admits any number
		began := time.Now()
		var held sync.WaitGroup
		held.Go(func() {
			_ = p.pace(t.Context(), &http.Request{ProtoMajor: 1}, reply, "flood", wire.Errorf(wire.Overloaded, "busy"))
		})
		synctest.Wait()
		if err := limits.Connections.Take(1); err != nil {
			t.Errorf("the new client got %v", err)
		} else {
			open++
		}
		held.Wait()
		limits.Connections.Release(open)
		if time.Since(began) > 0 || reply.Get("Connection") != "close" {
			t.Errorf("the refusal went out after %s, with %v", time.Since(began), reply)
		}
	})
}
