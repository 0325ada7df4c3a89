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

// pace holds a call's error back if it is one refusal too many, and while the request and the server last. It returns
// the error. reply is the header of the response, and is not used under HTTP/2.
//
// Steady traffic is not slowed by being held, and could come to occupy all of the node's connections. So a request that
// has a connection to itself gives that up when a new client needs the room.
func (p *refusalPacer) pace(serving context.Context, r *http.Request, reply http.Header, pool string, err error) error {
	if wire.CodeOf(err) != wire.Overloaded {
		return err
	}
	delay := p.delay(pool)
	if delay <= 0 || !p.held.TryTake(pool, 1) {
		return err
	}
	defer p.held.Release(pool, 1)
	var displaced <-chan struct{}
	if r.ProtoMajor == 1 && SpareOf(r) == nil {
		var withdraw func() bool
		displaced, withdraw = limits.Connections.Offer()
		defer func() {
			if withdraw() {
				reply.Set("Connection", "close")
			}
		}()
	}
	select {
	case <-time.After(delay):
	case <-displaced:
	case <-r.Context().Done():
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
