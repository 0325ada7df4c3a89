// Package host embeds a meshhost node in a Go program. With the zero Config a
// node lives in memory, makes no files and opens no port.
package host

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/api"
	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/platform"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// State is where a node is in its life.
type State = wire.State

// The states. A node is also Stopped before Start.
const (
	Starting = wire.Starting
	Running  = wire.Running
	Stopping = wire.Stopping
	Stopped  = wire.Stopped
)

// Node is one meshhost node. It runs once: to start again, make another.
type Node struct {
	config      Config
	platform    platform.Platform
	clock       *clock.Steady
	state       atomic.Value               // State
	api         atomic.Pointer[api.Server] // nil until running
	url         atomic.Value               // string
	token       atomic.Value               // string
	peerAddress atomic.Value               // string

	// firstClaim makes noticeClaim act once, though the other cluster's nodes keep dialling.
	firstClaim sync.Once
	// turnUnready is set once the node serves. inShutdownDelay is true from its call on.
	turnUnready     func()
	inShutdownDelay atomic.Bool

	// failing ends when the node has to stop by itself.
	failing  context.Context
	failWith context.CancelCauseFunc

	life    chan struct{} // a lock, held through Start and Close
	used    bool
	closers []func() error // in the order of opening
	done    chan struct{}
	err     error // set before done closes

	overruns sync.WaitGroup // the steps of shutting down that boundedWait has left running
}

// New checks the configuration and makes a node that has not started.
func New(config Config) (*Node, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	n := &Node{config: config, life: make(chan struct{}, 1), done: make(chan struct{})}
	n.state.Store(Stopped)
	n.url.Store("")
	n.peerAddress.Store("")
	n.failing, n.failWith = context.WithCancelCause(context.Background())
	n.token.Store(config.Token)
	return n, nil
}

// Start returns once the node serves, with its pools back; a member of a cluster
// that has no quorum at present returns before that. ctx bounds only the start.
// After a failure nothing is left open.
func (n *Node) Start(ctx context.Context) error {
	n.life <- struct{}{}
	defer func() { <-n.life }()
	if n.used {
		return errors.New("this node was already started or closed; make another with New")
	}
	n.used, n.platform = true, platform.Of(ctx)
	n.state.Store(Starting)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.failing, cancel)()
	if err := n.open(ctx); err != nil {
		if n.failing.Err() != nil {
			err = nil // shutDown finds the cause
		}
		return n.shutDown(err)
	}
	n.state.Store(Running)
	return nil
}

// Close stops the node: it is no longer ready, serves on for ShutdownDelay, lets requests under
// way finish, hands its containers to other nodes, flushes the store and removes the PID file.
func (n *Node) Close() error {
	n.life <- struct{}{}
	defer func() { <-n.life }()
	n.used = true
	select {
	case <-n.done:
		return n.err
	default:
		n.delayShutdown()
		return n.shutDown(nil)
	}
}

// delayShutdown gives load balancers the time to notice that the node is unready.
func (n *Node) delayShutdown() {
	if n.State() != Running || n.config.ShutdownDelay == 0 {
		return
	}
	n.turnUnready()
	n.inShutdownDelay.Store(true)
	select {
	case <-time.After(time.Duration(n.config.ShutdownDelay)):
	case <-n.failing.Done():
	}
}

// fail stops the node from within. A nil cause is left to a closer to report.
func (n *Node) fail(cause error) {
	n.failWith(cause)
	go n.Close() // Err has its result
}

func (n *Node) shutDown(cause error) error {
	n.state.Store(Stopping)
	if n.err = cause; cause == nil && !errors.Is(context.Cause(n.failing), context.Canceled) {
		n.err = context.Cause(n.failing)
	}
	for _, closer := range slices.Backward(n.closers) {
		n.err = errors.Join(n.err, closer())
	}
	n.closers = nil
	n.state.Store(Stopped)
	close(n.done)
	return n.err
}

// onClose adds a step to shutting down. Steps run in reverse.
func (n *Node) onClose(part string, closer func() error) {
	n.closers = append(n.closers, func() error {
		if err := closer(); err != nil {
			return fmt.Errorf("%s: %w", part, err)
		}
		return nil
	})
}

// Handler gives the node's HTTP and gRPC API, whether or not it listens itself.
func (n *Node) Handler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// gRPC's health service goes on answering through a stop.
		if state := n.State(); state != Running && (n.api.Load() == nil || !api.IsGRPC(r)) {
			api.NotRunning(state, w, r)
			return
		}
		if n.inShutdownDelay.Load() && r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close") // the client's next connection goes to another node
		}
		n.api.Load().ServeHTTP(w, r)
	})
}

// State tells where the node is in its life.
func (n *Node) State() State { return n.state.Load().(State) }

// URL gives the address of a started node's API, or "" if it does not listen.
func (n *Node) URL() string { return n.url.Load().(string) }

// PeerAddress gives the address by which other nodes join a started node, or ""
// if it has no peer port.
func (n *Node) PeerAddress() string { return n.peerAddress.Load().(string) }

// Token gives a started node's admin token.
func (n *Node) Token() string { return n.token.Load().(string) }

// Done is closed once the node has stopped: by Close, or by itself because its
// storage or listener failed or a copy of it took its place.
func (n *Node) Done() <-chan struct{} { return n.done }

// Err gives what went wrong in a node that has stopped, and otherwise nil.
func (n *Node) Err() error {
	select {
	case <-n.done:
		return n.err
	default:
		return nil
	}
}

// stampedVersion is set by the linker in release archives.
var stampedVersion string

// Version gives the version of the meshhost module in this program.
func Version() string {
	if stampedVersion != "" {
		return stampedVersion
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range append(info.Deps, &info.Main) {
			if module.Path == "github.com/meshhost/meshhost" && module.Version != "" {
				return module.Version
			}
		}
	}
	return "(devel)"
}
