package sim

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/platform"
	"github.com/meshhost/meshhost/host/internal/store"
)

// machine is a disk, a clock, and whatever run of a node is on them.
type machine struct {
	*world
	index  int
	direct *client.Client // of this machine alone, without retries
	skew   atomic.Int64
	run    atomic.Pointer[run]
	// started is set once it has been switched on, and retired once its node has learnt that it was removed.
	started, retired atomic.Bool
}

// run is a node from one start to its end.
type run struct {
	*machine
	node *host.Node
	disk *disk
	// ctx ends the moment that the process does. A silent run then does not even refuse connections.
	ctx     context.Context
	kill    context.CancelFunc
	silent  atomic.Bool
	backlog chan net.Conn
	deaf    chan struct{}

	mu   sync.Mutex
	late map[[2]int][][]byte
}

func (m *machine) address() string { return fmt.Sprintf("192.0.2.%d:7701", 1+m.index) }

// switchOn keeps a node running on the machine, as a service manager would.
func (m *machine) switchOn() {
	m.started.Store(true)
	m.machinesOn.Go(func() {
		for data := store.NewMemory(); !m.retired.Load() && m.alive.Err() == nil; {
			data = m.runOnce(data)
			select {
			case <-time.After(m.between(100*time.Millisecond, 6*time.Second)):
			case <-m.alive.Done():
			}
		}
	})
}

func (m *machine) runOnce(data *store.Memory) (left *store.Memory) {
	r := &run{machine: m, backlog: make(chan net.Conn), deaf: make(chan struct{}), late: map[[2]int][][]byte{}}
	r.ctx, r.kill = context.WithCancel(m.alive)
	r.disk = &disk{Memory: data, run: r}
	config := host.Config{
		PeerListen: m.address(), Token: "token", ClusterSecret: "secret", DataGroups: 2, Labels: map[string]string{"zone": fmt.Sprint(m.index % 3)},
		ReplaceAfter: host.Duration(4 * time.Second), RebalanceDelay: host.Duration(time.Second), DrainTimeout: host.Duration(2 * time.Second),
		Logger: slog.New(slog.NewTextHandler(m.log, &slog.HandlerOptions{Level: logLevel})).With("machine", m.index),
	}
	for _, other := range m.machines[:m.index] {
		config.Join = append(config.Join, other.address())
	}
	r.node, _ = host.New(config)
	m.run.Store(r)
	err := r.node.Start(platform.With(r.ctx, platform.Platform{
		Store: r.disk, Dial: r.dial, Disturb: r.disturb,
		Clock:  func() time.Time { return time.Now().Add(time.Duration(m.skew.Load())) },
		Listen: func(string, string) (net.Listener, error) { return r, nil },
	}))
	if err == nil {
		select {
		case <-r.node.Done():
			err = r.node.Err()
		case <-r.ctx.Done():
		}
	}
	m.note("machine %d stops: %v", m.index, err)
	if m.retired.Store(err != nil && strings.Contains(err.Error(), "was removed")); r.ctx.Err() == nil {
		r.kill()
	}
	m.machinesOn.Go(func() { _ = r.node.Close() }) // which reaches neither the disk nor the network
	return r.disk.remains()
}

// RoundTrip takes a client's request to a node's handler.
func (w *world) RoundTrip(request *http.Request) (*http.Response, error) {
	r := w.runAt(request.URL.Host)
	if time.Sleep(time.Millisecond); r == nil || r.ctx.Err() != nil {
		return nil, errRefused
	}
	ctx, cancel := context.WithCancel(request.Context())
	defer cancel()
	reply, done := httptest.NewRecorder(), make(chan struct{})
	go func() {
		defer close(done)
		r.awaitWaking()
		r.node.Handler().ServeHTTP(reply, request.Clone(ctx))
		r.awaitWaking()
	}()
	select {
	case <-done:
	case <-ctx.Done():
	case <-r.ctx.Done():
	}
	if ctx.Err() != nil || r.ctx.Err() != nil {
		return nil, errors.New("the connection broke")
	}
	return reply.Result(), nil
}

// awaitWaking returns once the machine is not paused.
func (r *run) awaitWaking() {
	for now := r.now(); now.paused[r.index] && r.ctx.Err() == nil; now = r.now() {
		select {
		case <-now.over:
		case <-r.ctx.Done():
		}
	}
}
