package host

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/api"
	"github.com/meshhost/meshhost/host/internal/audit"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/journal"
	"github.com/meshhost/meshhost/host/internal/observe"
	"github.com/meshhost/meshhost/host/internal/registry"
	"github.com/meshhost/meshhost/host/internal/scheduler"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/system"
)

// service is one that runs on system pools. It stops after requests have drained, and
// before the node hands its containers over.
type service struct {
	name string
	stop func(context.Context) error
}

// openServices starts them, each after those that it needs, and adds them to what the API serves.
func (n *Node) openServices(on system.Host, dir *datadir.Dir, db store.Store, served *api.Config) ([]service, error) {
	served.Observe, served.Audit = observe.New(on.Router.Mesh, on.Control, on.Router.Pools), audit.New(on)
	served.Registry = registry.Start(registry.Config{
		Settings: n.config.Registry, Host: on, Access: served.Access, Metrics: served.Metrics, Clock: n.clock,
	})
	indexDir := ""
	if dir != nil && n.config.KeyFile == "" { // an index on disk would give away what the store hides
		indexDir = dir.Path("index")
	}
	served.Scheduler = scheduler.New(on)
	served.Scheduler.AddCompaction(db)
	for _, rollup := range journal.Rollups {
		served.Scheduler.Builtin(rollup.Job, rollup.Cron, func(ctx context.Context, _ scheduler.Run) error { return served.Journal.Roll(ctx, rollup.Level) })
	}
	served.Journal = journal.Start(journal.Config{
		Host: on, IndexDir: indexDir, Used: served.Scheduler.EnsureBuiltins, Clock: n.clock,
	})
	served.DiskUsage = dir.Usage
	served.Courier.Record = served.Journal.Record
	services := []service{
		{"the registry", n.boundedWait(served.Registry.Close)},
		{"the journal", served.Journal.Stop},
		{"jobs", served.Scheduler.Stop},
	}
	return services, served.Scheduler.Start()
}
