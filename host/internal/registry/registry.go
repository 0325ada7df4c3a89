// Package registry is the agents' side of a node: who is there and what they can do,
// the tasks that they take, how a device is paired, and signaling between them.
//
// Agents and sockets are in memory on every node, and need no quorum. Tasks and
// pairing codes are in system containers.
package registry

import (
	"context"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Settings is the registry's part of a node's configuration.
type Settings struct {
	Open           bool          `yaml:"open" help:"let anyone list agents, route, and submit and poll tasks"`
	StaleAfter     wire.Duration `yaml:"stale_after" default:"90s" help:"the silence after which an agent is stale, and loses its tasks"`
	OfflineAfter   wire.Duration `yaml:"offline_after" default:"270s" help:"the silence after which it is offline"`
	AgentRetention wire.Duration `yaml:"agent_retention" default:"1h" help:"how long an offline agent is still listed"`
	HealthScan     wire.Duration `yaml:"health_scan" default:"15s" help:"the time between scans of agents and of the tasks that they hold"`
	TaskTTL        wire.Duration `yaml:"task_ttl" default:"300s" help:"the ttl of a task that names none"`
	TaskScan       wire.Duration `yaml:"task_scan" default:"30s" help:"the time between scans for expired and old tasks"`
	TaskRetention  wire.Duration `yaml:"task_retention" default:"1h" help:"how long a finished task is kept"`
	RedeliverAfter wire.Duration `yaml:"redeliver_after" default:"60s" help:"when an assignee that has said nothing of a task is given it again"`
	CodeTTL        wire.Duration `yaml:"code_ttl" default:"300s" help:"how long a pairing code lasts"`
	PairWindow     wire.Duration `yaml:"pair_window" default:"60s" help:"the time over which tries at pairing are counted"`
	PairTries      int           `yaml:"pair_tries" default:"5" help:"the tries that one address has in that time"`
	WrongGuesses   int           `yaml:"wrong_guesses" default:"60" help:"the wrong codes that the whole cluster takes in that time"`
	PairCleanup    wire.Duration `yaml:"pair_cleanup" default:"60s" help:"the time between cleanups of codes and pairings"`
	PairRetention  wire.Duration `yaml:"pair_retention" default:"168h" help:"how long a pairing that is not approved is kept"`
	SessionTTL     wire.Duration `yaml:"session_ttl" default:"300s" help:"how long a JWT lasts"`
	TrustedProxies []Network     `yaml:"trusted_proxies" help:"the addresses or networks whose X-Forwarded-For counts"`
	ICEServers     []string      `yaml:"ice_servers" help:"STUN and TURN URLs for agents' sidecars"`
	ICEUsername    string        `yaml:"ice_username" help:"the user name for the TURN servers"`
	ICECredential  string        `yaml:"ice_credential" help:"their password"`
}

// Network is written as an address, or in CIDR notation.
type Network struct{ netip.Prefix }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Network) UnmarshalText(text []byte) error {
	if address, err := netip.ParseAddr(string(text)); err == nil {
		n.Prefix = netip.PrefixFrom(address, address.BitLen())
	} else if n.Prefix, err = netip.ParsePrefix(string(text)); err != nil {
		return wire.Errorf(wire.Invalid, "%.80q is neither an address nor a network such as 10.0.0.0/8", text)
	}
	return nil
}

// Config is what a Service stands on.
type Config struct {
	Settings
	system.Host
	Access  *access.Service
	Metrics *metrics.Set
	Clock   *clock.Steady
}

// Service is one node's registry.
type Service struct {
	Config
	started time.Time
	agents  *agents
	hints   *hints
	hub     *hub
	gate    *gate
	sockets *sockets
	untold  untold
	// toldAll has the nodes that have sent this one all their agents, and asking those that want the same.
	toldAll, asking sync.Map
	listed          listed
	waiters         atomic.Int64
}

var errNotFound = wire.Errorf(wire.NotFound, "not found")

// Start starts a Service, which takes the Mesh's Registry lane.
func Start(config Config) *Service {
	s := &Service{Config: config, started: time.Now(), agents: newAgents(config.Settings), hints: newHints(), sockets: newSockets()}
	s.untold.agents = map[string]*agent{}
	s.hub = newHub(s.Container(control.TasksPool), config.Settings, s.lost, s.Clock)
	s.gate = newGate(s.Container(control.PairingPool), config.Settings)
	s.Router.Mesh.OnMessage(peer.Registry, s.receive)
	s.hub.Go(s.gossip)
	s.hub.Go(s.pullHints)
	s.hub.Go(s.watchCredentials)
	s.hub.Go(every(s.HealthScan, func(context.Context) { s.agents.scan(time.Now()) }))
	s.hub.WhileOwner(every(s.HealthScan, func(ctx context.Context) { s.sweep(ctx, s.hub.reclaim, sweep{}) }))
	s.hub.WhileOwner(every(s.TaskScan, func(ctx context.Context) { s.sweep(ctx, s.hub.expire, sweep{}) }))
	s.hub.WhileOwner(s.servePools)
	s.gate.WhileOwner(every(s.PairCleanup, s.cleanPairing))
	return s
}

// Close ends the Service's work. It waits for the callbacks that run tasks.
func (s *Service) Close() {
	s.hub.Close()
	s.gate.Close()
}

func every(period wire.Duration, step func(context.Context)) func(context.Context) {
	return func(ctx context.Context) {
		for step(ctx); system.Sleep(ctx, time.Duration(period)); {
			step(ctx)
		}
	}
}
