package host

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/api"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/journal"
	"github.com/meshhost/meshhost/host/internal/registry"
	"github.com/meshhost/meshhost/host/internal/system"
)

// service is one that runs on system pools. It stops after requests have drained, and
// before the node hands its containers over.
type service struct {
	name string
	stop func(context.Context) error
}

// openServices starts them, each after those that it needs, and adds them to what the API serves.
func (n *Node) openServices(on system.Host, dir *datadir.Dir, served *api.Config) (services []service) {
	served.Registry = registry.Start(registry.Config{Settings: n.config.Registry, Host: on, Access: served.Access, Metrics: served.Metrics})
	services = append(services, service{"the registry", served.Registry.Close})
	indexDir := ""
	if dir != nil && n.config.KeyFile == "" { // an index on disk would give away what the store hides
		indexDir = dir.Path("index")
	}
	served.Journal, served.DiskUsage = journal.Start(journal.Config{Host: on, IndexDir: indexDir}), dir.Usage
	served.Courier.Record = served.Journal.Ingest
	services = append(services, service{"the journal", served.Journal.Stop})
	return services
}
