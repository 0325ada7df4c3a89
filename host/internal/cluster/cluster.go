// Package cluster keeps a node in its cluster: it joins, watches the others, and
// moves containers when a node dies, stops, or is asked to.
package cluster

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/swim"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// recheck is how often work that could not be done is tried again.
const recheck = 100 * time.Millisecond

// review is how often steps run when nothing has changed, for what goes by the clock.
const review = time.Second

// Config is what a Service stands on.
type Config struct {
	Mesh    *peer.Mesh
	Groups  *replica.Set
	Control control.Group
	Pools   *pool.Runtime
	Labels  map[string]string
	Timing  swim.Timing
	// Token is passed to nodes that join, so that one token serves the cluster.
	Token string
	// DrainTimeout bounds the wait for a container's work_remaining.
	DrainTimeout time.Duration
	// Origin has what this node founds a cluster with, and Release the version that it runs.
	Origin  control.Origin
	Release string
	// ReplaceAfter is how long a node is dead before its replicas are made anew. RebalanceDelay
	// passes between the last join and the spreading of data, and MovePause between two containers' moves.
	ReplaceAfter, RebalanceDelay, MovePause time.Duration
	// Fail stops the node.
	Fail   func(error)
	Logger *slog.Logger
}

// Service is one node's part in the cluster.
type Service struct {
	Config
	self     peer.Identity
	detector *detector
	ready    chan struct{} // closed once this start has reported ready
	stopping atomic.Bool   // set when a stop is announced, while the node still serves
	leaving  atomic.Bool
	onDuty   [1 + control.MaxDataGroups]atomic.Bool // by group
	wiping   chan struct{}                          // lets one wipe at a time compete with the syncs of calls

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// New makes a Service, which takes the Mesh's probes, Raft traffic and requests.
func New(config Config) *Service {
	s := &Service{Config: config, self: config.Mesh.Self(), ready: make(chan struct{}), wiping: make(chan struct{}, 1)}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.detector = newDetector(config.Mesh, config.Groups.Stuck, config.Timing, config.Logger)
	s.Mesh.OnMessage(peer.Probes, s.detector.receive)
	s.Mesh.OnMessage(peer.Raft, s.Groups.Receive)
	s.Mesh.OnSnapshot(func(c *peer.Conn) error { return s.Groups.ReceiveSnapshot(c.Peer.Node, c) })
	joinRequest.Handle(s.Mesh, s.admit)
	greetRequest.Handle(s.Mesh, s.answerGreeting)
	loadRequest.Handle(s.Mesh, s.answerLoad)
	refreshRequest.Handle(s.Mesh, s.answerRefresh)
	migrateRequest.Handle(s.Mesh, func(ctx context.Context, _ peer.Identity, m migration) (none, error) {
		return none{}, s.migrateOwn(ctx, m)
	})
	return s
}

// none is the body of a request that needs none.
type none struct{}

// Start sets the node to work.
func (s *Service) Start() {
	s.Mesh.Serve()
	s.tasks.Go(func() { s.detector.run(s.ctx) })
	s.tasks.Go(func() { s.repeat(s.followMembers) })
	s.tasks.Go(func() { s.repeat(s.tendGroups) })
	s.tasks.Go(s.keepBalance)
	s.tasks.Go(s.keepStanding)
	s.tasks.Go(s.logLostQuorums)
	s.tasks.Go(func() { s.repeat(s.upgrade) })
	s.tasks.Go(func() { s.repeat(s.accuse) })
	s.tasks.Go(s.keepRecovering)
}

// Close ends the Service's work.
func (s *Service) Close() {
	s.stop()
	s.tasks.Wait()
}

// repeat runs a step at each change of the catalog or of the detector's verdicts,
// and soon again if it fails. Steps work from the present state, so it does not
// matter how many changes one covers, or which node ran the last.
func (s *Service) repeat(step func(*control.Catalog, *verdicts) error) {
	for s.ctx.Err() == nil {
		catalog, seen := s.Control.Catalog(), s.detector.verdicts.Load()
		again := time.After(review)
		if err := step(catalog, seen); err != nil {
			s.Logger.Debug("the cluster's upkeep will be tried again", "error", err)
			again = time.After(recheck)
		}
		select {
		case <-catalog.Replaced():
		case <-seen.replaced:
		case <-again:
		case <-s.ctx.Done():
		}
	}
}

// accuse commits the deaths that the detector has found.
func (s *Service) accuse(catalog *control.Catalog, seen *verdicts) error {
	for _, m := range catalog.Members {
		if v := seen.nodes[m.ID]; v.state == wire.NodeDead && !m.Dead && v.incarnation == m.Incarnation && !seen.fenced {
			if _, err := s.Control.Report(s.ctx, control.Died, *m); err != nil {
				return err
			}
		}
	}
	return nil
}

// Describe gives the cluster as this node sees it.
func (s *Service) Describe() wire.Cluster {
	catalog, seen := s.Control.Catalog(), s.detector.verdicts.Load()
	out := wire.Cluster{Self: s.self.Node, Leader: catalog.Leader(), Generation: s.self.Generation, Fenced: seen.fenced, Nodes: []wire.Node{}}
	load := catalog.Load()
	for _, m := range catalog.Present() {
		node := wire.Node{Draining: m.Draining, Release: m.Release, Protocol: s.Mesh.Version(m.ID), ID: m.ID, Address: m.Address, Labels: m.Labels, State: seen.state(m.ID), Joining: m.Joined == 0, Containers: load[m.ID]}
		for _, h := range catalog.Layout.Groups[1:] {
			if slices.Contains(h.Voters, m.ID) {
				node.Replicas++
			}
		}
		if m.Dead {
			node.State = wire.NodeDead
		}
		if node.Labels == nil {
			node.Labels = map[string]string{}
		}
		out.Nodes = append(out.Nodes, node)
	}
	return out
}
