package api

import (
	"context"
	"maps"
	"net/http"
	"runtime"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/limits"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Reading and refusing a request takes a core about as long as a short call, and no share covers that. A client that
// ignores Retry-After and sends again at once would fill the cores with it. But it can't use a connection again before
// it has the reply. So past some rate, a pool's refusals are held back and spaced out.
const (
	// refusalsPerCore is that rate, per second. As many may come at once.
	refusalsPerCore = 500
	// maxRefusalDelay is the longest that one is held.
	maxRefusalDelay = 5 * time.Second
	// maxHeldRefusals bounds how many are held, and is shared by pool. Any more go out at once.
	maxHeldRefusals = 16_384
)

type refusalPacer struct {
	held *fair.Limit

	mu sync.Mutex
	// due has, for each pool that was refused in the last seconds, when its next refusal could go if all were spaced out.
	due map[string]time.Time
}

func newRefusalPacer() *refusalPacer {
	return &refusalPacer{held: fair.New(maxHeldRefusals), due: map[string]time.Time{}}
}

// pace holds a call's error back if it is one refusal too many, and while both contexts last. It returns the error.
//
// A request that has a connection to itself is held only within its pool's share of the clients that wait. Otherwise
// steady traffic, which holding does not slow, would come to occupy all of the node's connections.
func (p *refusalPacer) pace(request *http.Request, serving context.Context, pool string, err error) error {
	if wire.CodeOf(err) != wire.Overloaded {
		return err
	}
	delay := p.delay(pool)
	if delay <= 0 || !p.held.TryTake(pool, 1) {
		return err
	}
	defer p.held.Release(pool, 1)
	if request.ProtoMajor == 1 {
		if limits.Waiters.TakeFor(pool, 1) != nil {
			return err
		}
		defer limits.Waiters.ReleaseFor(pool, 1)
	}
	select {
	case <-time.After(delay):
	case <-request.Context().Done():
	case <-serving.Done():
	}
	return err
}

func (p *refusalPacer) delay(pool string) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	due, known := p.due[pool]
	if !known {
		maps.DeleteFunc(p.due, func(_ string, due time.Time) bool { return due.Before(now) })
	}
	const burst = time.Second
	ahead := min(max(due.Sub(now), 0), burst+maxRefusalDelay)
	p.due[pool] = now.Add(ahead + time.Second/time.Duration(refusalsPerCore*runtime.GOMAXPROCS(0)))
	return ahead - burst
}
