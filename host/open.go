package host

import (
	"cmp"
	"context"

	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/store"
)

// open brings up the node's parts, each after those that it needs. The listener
// comes early, so that a taken port fails fast and /healthz answers meanwhile.
func (n *Node) open(ctx context.Context) (err error) {
	if _, err := n.config.key(); err != nil { // before a folder is made
		return err
	}
	n.steadyClock()
	var dir *datadir.Dir
	if n.config.Data != "" {
		if dir, err = datadir.Open(n.config.Data); err != nil {
			return err
		}
		n.onClose("data folder", dir.Close)
	}
	if err := n.listen(dir); err != nil {
		return err
	}
	options := sandbox.Options{Engine: n.config.Engine, Clock: n.platform.Clock}
	db := cmp.Or[store.Store](n.platform.Store, store.NewMemory())
	record, err := n.readMemberFile(dir)
	if err != nil {
		return err
	}
	if dir != nil {
		options.CacheDir = dir.Path("cache")
		db, err = n.openStore(dir, record)
		if err != nil {
			return err
		}
	}
	n.onClose("store", db.Close)
	n.watchStore(db)
	if dir != nil {
		// This comes before any peer hears of this release, and so before any record of its format is written.
		if err := dir.RaiseFormat(); err != nil {
			return err
		}
	}
	engine, err := sandbox.NewEngine(options)
	if err != nil {
		return err
	}
	n.onClose("sandbox", engine.Close)
	timed := &timedStore{Store: db}
	m, err := n.enter(ctx, dir, timed, record)
	if err != nil {
		return err
	}
	n.startDiscovery(ctx, m)
	return n.serve(ctx, dir, timed, engine, m)
}
