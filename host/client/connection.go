package client

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// State is how a Client stands with the cluster.
type State string

// The states.
const (
	// Disconnected is a client that has sent nothing yet, or whose node has stopped answering.
	Disconnected State = "disconnected"
	// Connecting is a client that is trying a node.
	Connecting State = "connecting"
	// Connected is a client whose last request was answered.
	Connected State = "connected"
	// Streaming is a connected client that is following a log.
	Streaming State = "streaming"
	// Failed is a client that gave up on its last request. The next starts afresh.
	Failed State = "failed"
)

// livenessInterval is how long a request may go unanswered before its node is
// asked whether it lives, and how long the node then has to say so.
const livenessInterval = 2 * time.Second

// Connection is what a Client knows of the node that it uses.
type Connection struct {
	State State
	URL   string
	// Generation counts that node's starts, so a rise at the same URL shows a
	// restart. It is 0 until the node has answered.
	Generation uint64
}

// endpoints is the nodes that a Client may use, and which it does.
type endpoints struct {
	urls   []string
	notify func(Connection)

	mu      sync.Mutex
	index   int
	now     Connection
	streams int
}

// Connection tells how the client stands.
func (c *Client) Connection() Connection {
	e := &c.endpoints
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.now
}

// update changes the connection under the lock, and reports the change.
func (e *endpoints) update(change func(*Connection)) Connection {
	e.mu.Lock()
	defer e.mu.Unlock()
	old := e.now
	change(&e.now)
	if e.now.State == Connected && e.streams > 0 {
		e.now.State = Streaming
	} else if e.now.State == Streaming && e.streams == 0 {
		e.now.State = Connected
	}
	if e.now != old && e.notify != nil {
		e.notify(e.now)
	}
	return e.now
}

func (e *endpoints) pick() string {
	return e.update(func(now *Connection) {
		if now.State == Disconnected || now.State == Failed {
			now.State = Connecting
		}
	}).URL
}

func (e *endpoints) answered(url string, header http.Header) {
	generation, _ := strconv.ParseUint(header.Get(wire.HeaderGeneration), 10, 64)
	e.update(func(now *Connection) {
		if now.URL == url {
			now.State, now.Generation = Connected, max(generation, now.Generation)
		}
	})
}

// abandon moves on from a node, unless another request has already.
func (e *endpoints) abandon(url string) {
	e.update(func(now *Connection) {
		if now.URL != url {
			return
		}
		e.index = (e.index + 1) % len(e.urls)
		if now.State = Disconnected; e.urls[e.index] != url {
			now.URL, now.Generation = e.urls[e.index], 0
		}
	})
}

var errSilent = errors.New("it has stopped responding")

// whileAlive gives a context that ends if the node at url stops answering /healthz.
// A paused or unplugged node closes no connection, and a slow call is no sign of one.
func (c *Client) whileAlive(ctx context.Context, url string) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	timer := time.AfterFunc(livenessInterval, func() {
		for ctx.Err() == nil {
			probeCtx, done := context.WithTimeout(ctx, livenessInterval)
			if _, _, err := c.exchange(probeCtx, url, request{method: http.MethodGet, path: "/healthz"}); err != nil && probeCtx.Err() != nil {
				cancel(errSilent)
			}
			<-probeCtx.Done()
			done()
		}
	})
	return ctx, func() {
		timer.Stop()
		cancel(nil)
	}
}
