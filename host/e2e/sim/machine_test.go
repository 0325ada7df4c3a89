package sim

import (
	"context"
	"encoding/json"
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
	// host is the last byte of the peer address that its next run gets.
	host atomic.Int32
	// started is set once it has been switched on, and retired once it is off for good.
	started, retired atomic.Bool
	// elected tells whoever is waiting that its node has become the leader of a group.
	elected chan struct{}
	// wipeDue has its next run start on an empty disk.
	wipeDue atomic.Bool
	// tamper, if a test sets it, gives the frames to deliver in place of each that arrives on the lane of calls.
	tamper atomic.Pointer[func(from uint64, frame []byte) [][]byte]
}

// run is a node from one start to its end.
type run struct {
	*machine
	node    *host.Node
	disk    *disk
	address string
	// join is the list of peer addresses that it was started with.
	join []string
	// ctx ends the moment that the process does. A silent run then does not even refuse connections.
	ctx     context.Context
	kill    context.CancelFunc
	silent  atomic.Bool
	backlog chan net.Conn
	deaf    chan struct{}

	mu   sync.Mutex
	late map[[2]int][][]byte
}

// name stands for the machine in clients' URLs. Unlike its peer address, it never changes.
func (m *machine) name() string { return fmt.Sprintf("machine%d:7700", m.index) }

func (m *machine) peerAddress() string { return fmt.Sprintf("192.0.2.%d:7701", m.host.Load()) }

// nodeID gives the id that is on the disk of the machine's latest run, or 0.
func (r *run) nodeID() uint64 {
	var identity struct{ Node uint64 }
	data, _, _ := r.disk.Get("node")
	_ = json.Unmarshal(data, &identity) // a new disk has none
	return identity.Node
}

// switchOn keeps a node running on the machine, as a service manager would.
func (m *machine) switchOn() {
	m.started.Store(true)
	m.machinesOn.Go(func() {
		for data := store.NewMemory(); !m.retired.Load() && m.alive.Err() == nil; {
			if m.wipeDue.Swap(false) {
				data = store.NewMemory()
			}
			data = m.runOnce(data)
			select {
			case <-time.After(m.between(100*time.Millisecond, 6*time.Second)):
			case <-m.alive.Done():
			}
		}
	})
}

func (m *machine) config() host.Config {
	config := host.Config{
		PeerListen: m.peerAddress(), Token: "token", ClusterSecret: "secret", DataGroups: firstDataGroups, Replicas: m.replicas,
		Labels:       map[string]string{"zone": fmt.Sprint(m.index % 3)},
		ReplaceAfter: host.Duration(4 * time.Second), RebalanceDelay: host.Duration(time.Second), DrainTimeout: host.Duration(2 * time.Second),
		ShutdownDelay: host.Duration(time.Duration(m.index%2) * 300 * time.Millisecond),
		Logger:        slog.New(slog.NewTextHandler(m.log, &slog.HandlerOptions{Level: logLevel})).With("machine", m.index),
	}
	// A node that starts during a jump of its clock trusts that, and would find finished tasks old.
	config.Registry.TaskRetention = host.Duration(1000 * time.Hour)
	// The list is as the operator has it at this start. It goes out of date as machines move.
	for _, other := range m.machines[:m.firstSize] {
		config.Join = append(config.Join, other.peerAddress())
	}
	if m.bootstraps {
		config.BootstrapExpect = m.firstSize
	} else if m.index == 0 && !m.faulty.Load() {
		config.Join = nil
	}
	return config
}

func (m *machine) newRun() *run {
	r := &run{machine: m, address: m.peerAddress(), backlog: make(chan net.Conn), deaf: make(chan struct{}), late: map[[2]int][][]byte{}}
	r.ctx, r.kill = context.WithCancel(m.alive)
	return r
}

func (m *machine) runOnce(data *store.Memory) (left *store.Memory) {
	m.addressesMu.Lock()
	config := m.config()
	r := m.newRun()
	r.join = config.Join
	r.disk = &disk{Memory: data, run: r}
	r.node, _ = host.New(config)
	m.run.Store(r)
	m.addressesMu.Unlock()

	wasMember := r.nodeID() != 0
	err := r.node.Start(platform.With(r.ctx, platform.Platform{
		Store: r.disk, Dial: r.dial, Disturb: r.disturb, OnElected: m.noteLeader,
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
	switch {
	case err == nil || r.ctx.Err() != nil || errors.Is(err, errSync) || !wasMember && r.nodeID() == 0:
	case strings.Contains(err.Error(), "was removed"):
		m.retired.Store(true)
	default:
		m.t.Errorf("not serving: the member on machine %d has its data, and stopped: %v", m.index, err)
	}
	r.kill()
	m.machinesOn.Go(func() { _ = r.node.Close() }) // which reaches neither the disk nor the network
	return r.disk.remains()
}

// RoundTrip takes a client's request to a node's handler.
func (w *world) RoundTrip(request *http.Request) (*http.Response, error) {
	var r *run
	for _, m := range w.machines {
		if m.name() == request.URL.Host {
			r = m.run.Load()
		}
	}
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
	r.awaitEnd(func(w *weather) bool { return w.paused[r.index] })
}

// awaitEnd returns once the weather no longer has a fault, or the run has ended.
func (r *run) awaitEnd(hasFault func(*weather) bool) {
	for now := r.now(); hasFault(now) && r.ctx.Err() == nil; now = r.now() {
		select {
		case <-now.over:
		case <-r.ctx.Done():
		}
	}
}
