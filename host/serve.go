package host

import (
	"context"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/address"
	"github.com/meshhost/meshhost/host/internal/api"
	"github.com/meshhost/meshhost/host/internal/backup"
	"github.com/meshhost/meshhost/host/internal/cluster"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/courier"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/deploy"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	walFolder = "wal"
	// quorumWait is how long a start waits for a quorum that seems to be there.
	quorumWait = 10 * time.Second
)

// serve starts the pools, the node's part in the cluster, and the API.
func (n *Node) serve(ctx context.Context, dir *datadir.Dir, db *timedStore, engine *sandbox.Engine, m membership) (err error) {
	config, started := n.config, time.Now().UTC()
	go func() {
		<-m.groups.Done()
		n.fail(nil) // closing the groups gives the cause
	}()
	var walPath string
	if dir != nil {
		if walPath, err = dir.Folder(walFolder); err != nil {
			return err
		}
	}
	table, err := address.Open(walPath, m.Node, config.Logger)
	if err != nil {
		return err
	}
	counters := metrics.New()
	tracer, err := n.openTracer(m.Node)
	if err != nil {
		return err
	}
	messaging, err := n.openMessaging(db, m, counters)
	if err != nil {
		return err
	}
	pools := pool.New(pool.Config{
		Node: m.Node, Generation: m.Generation, Control: m.control, Table: table, Groups: m.groups, Engine: engine,
		MailboxSize: config.MailboxSize, MaxCalls: config.MaxCalls, IdleTimeout: time.Duration(config.IdleTimeout), RetryTimeout: time.Duration(config.RetryTimeout),
		FolderRoots: config.FolderRoots, InstanceMemory: int64(config.InstanceMemory), Clock: n.platform.Clock, Tracer: tracer, Logger: config.Logger,
		AdmitStream: func(pool control.PoolID, name string) error { return messaging.Streams.Admit(pool.String(), name) },
	})
	n.onClose("pools", func() error { pools.Close(); return nil })
	members := cluster.New(cluster.Config{
		Mesh: m.mesh, Groups: m.groups, Control: m.control, Pools: pools, Labels: config.Labels, Timing: config.Probe.timing(),
		Token: n.Token(), DrainTimeout: time.Duration(config.DrainTimeout), Fail: n.fail, Logger: config.Logger,
		Origin: control.Origin{Replicas: m.Replicas, DataGroups: m.DataGroups}, Release: Version(),
		ReplaceAfter: time.Duration(config.ReplaceAfter), RebalanceDelay: time.Duration(config.RebalanceDelay), MovePause: time.Duration(config.MovePause),
	})
	router := route.New(route.Config{
		Node: m.Node, Generation: m.Generation, Pools: pools, Table: table, Mesh: m.mesh, Isolated: members.Isolated,
		RetryTimeout: time.Duration(config.RetryTimeout), RetryQueue: config.RetryQueue, Neighbourhood: config.Neighbourhood,
		Tracer: tracer, Untimed: config.NoCallMetrics,
	})
	messaging.Router = router
	carrier := courier.Start(messaging)
	n.onClose("subscriptions", func() error { carrier.Close(); return nil })
	pools.Connect(carrier.Carry, carrier.StoredElsewhere)
	tokens := access.New(access.Config{
		Control: m.control, Token: n.Token(), Secret: m.secret, Spread: func(ctx context.Context) { members.Spread(ctx, nil, nil) },
		Clock: n.platform.Clock,
	})
	served := api.Config{Router: router, Cluster: members, Courier: carrier, Metrics: counters, Access: tokens, Secret: m.secret, Logger: config.Logger}
	on := system.Host{Control: m.control, Router: router, Logger: config.Logger}
	services, err := n.openServices(on, dir, db, &served)
	if err != nil {
		return err
	}
	served.Deploy = deploy.New(deploy.Config{
		Mesh: m.mesh, Control: m.control, Pools: pools, Engine: engine, FolderRoots: config.FolderRoots, Spread: members.Spread,
		Node: m.Node, Trial: served.Observe.Trial, Audit: served.Audit.Begin, Logger: config.Logger,
	})
	served.Backup = backup.New(m.mesh, m.groups, m.control)
	n.onClose("backups", served.Backup.Close)
	members.Start()
	n.turnUnready = members.AnnounceStop
	n.onClose("cluster", func() error { members.Close(); return nil })
	// Nothing after this step needs a plugin, and several of those steps would wait for one that still runs.
	n.onClose("callbacks", func() error {
		pools.CutOff()
		n.overruns.Wait()
		return nil
	})
	n.onDrain("calls from other nodes", func(ctx context.Context) error { router.Close(ctx); return ctx.Err() })
	n.onDrain("containers", members.Leave)

	for _, service := range services {
		n.onDrain(service.name, service.stop)
	}
	served.MaxBody, served.Generation = int64(config.MaxBody), m.Generation
	served.BodyTimeout = 4 * time.Duration(config.ClientTimeout)
	served.Status = func() wire.Status {
		c := m.control.Catalog()
		return wire.Status{
			State: n.State(), Node: m.Node, Generation: m.Generation, Version: Version(), Started: started,
			Durable: config.Data != "", DiskFull: db.Space() != store.SpaceOK,
			Modules: len(c.Modules), Pools: len(c.UserPools()), Instances: pools.Instances(),
		}
	}
	watchNode(served, db, m.groups)
	server := api.New(served)
	n.api.Store(server)
	n.onDrain("requests", server.Drain)
	onceReady := func(work func(context.Context)) func(context.Context) {
		return func(ctx context.Context) {
			select {
			case <-members.Ready():
				work(ctx)
			case <-ctx.Done():
			}
		}
	}
	stopRollouts := startWork(onceReady(served.Deploy.WatchRollouts))
	n.onDrain("rollouts", n.boundedWait(stopRollouts))
	n.background("tidying", onceReady(served.Deploy.Tidy))
	if dir != nil {
		n.background("the member file", func(ctx context.Context) { n.keepMemberFile(ctx, dir, m) })
	}
	if err := pools.Sync(ctx); err != nil && ctx.Err() == nil {
		return err
	}
	return n.awaitReady(ctx, members, m)
}

// onDrain adds a step to shutting down that is cut short after DrainTimeout.
func (n *Node) onDrain(what string, drain func(context.Context) error) {
	n.onClose(what, func() error {
		ctx, cancel := context.WithTimeout(context.Background(), time.Duration(n.config.DrainTimeout))
		defer cancel()
		if n.failing.Err() != nil {
			cancel() // a node that has failed must not act for the cluster
		}
		if err := drain(ctx); err != nil && n.failing.Err() == nil {
			n.config.Logger.Warn("stopping with "+what+" still under way", "drain_timeout", n.config.DrainTimeout, "error", err)
		}
		return nil
	})
}

// boundedWait makes a step for onDrain of a stop that may wait for plugins' callbacks. If the step's time ends first, the
// stop is left running. It ends once the callbacks are cut off, which the node does before it closes what the stop uses.
func (n *Node) boundedWait(stop func()) func(context.Context) error {
	return func(ctx context.Context) error {
		stopped := make(chan struct{})
		n.overruns.Go(func() {
			stop()
			close(stopped)
		})
		select {
		case <-stopped:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// background runs work until the node shuts down.
func (n *Node) background(what string, work func(context.Context)) {
	stop := startWork(work)
	n.onClose(what, func() error { stop(); return nil })
}

// startWork runs work until stop is called, which waits for it to end.
func startWork(work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}

// awaitReady holds up the start of a node that is alone or new. One that comes back
// to a cluster can't wait for good, since the others may be waiting to be started.
func (n *Node) awaitReady(ctx context.Context, members *cluster.Service, m membership) error {
	var limit <-chan time.Time
	if !m.joining && (m.Node > 1 || len(m.control.Catalog().Members) > 1) {
		if 2*(1+m.answered) <= len(m.control.Voters()) {
			return ctx.Err()
		}
		limit = time.After(quorumWait)
	}
	select {
	case <-members.Ready():
	case <-limit:
	case <-ctx.Done():
	}
	// Until all nodes of a bootstrap have joined, one lost disk could take the whole cluster with it.
	// And if a backup was restored into several of them, each would serve as a cluster of its own.
	for forming := m.joining || n.seeker(m).AlwaysAlone(); forming && ctx.Err() == nil; {
		catalog := m.control.Catalog()
		if catalog.Joined() >= n.config.BootstrapExpect {
			break
		}
		select {
		case <-catalog.Replaced():
		case <-time.After(quorumWait):
			n.config.Logger.Warn("waiting for more nodes to join", "joined", catalog.Joined(), "bootstrap_expect", n.config.BootstrapExpect)
		case <-ctx.Done():
		}
	}
	// A cluster with no pools yet gives a new node its share at once, so that the first pool can use it.
	for deadline := time.Now().Add(quorumWait); m.joining && ctx.Err() == nil && time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if catalog := m.control.Catalog(); len(catalog.Pools) > 0 || catalog.Balanced() {
			break
		}
	}
	return ctx.Err()
}
