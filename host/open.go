package host

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/meshhost/meshhost/host/internal/api"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/deploy"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// open brings up the node's parts, each after those that it needs. The listener
// comes early, so that a taken port fails fast and /healthz answers meanwhile.
func (n *Node) open(ctx context.Context) (err error) {
	var dir *datadir.Dir
	if n.config.Data != "" {
		if dir, err = datadir.Open(n.config.Data); err != nil {
			return err
		}
		n.onClose("data folder", dir.Close)
	}
	if err := n.chooseToken(dir); err != nil {
		return err
	}
	if err := n.listen(dir); err != nil {
		return err
	}
	var options sandbox.Options
	var db store.Store = store.NewMemory()
	if dir != nil {
		options.CacheDir = dir.Path("cache")
		db, err = store.OpenBadger(store.BadgerOptions{Dir: dir.Path("store"), MinFree: int64(n.config.MinFreeDisk), Logger: n.config.Logger})
		if err != nil {
			return err
		}
	}
	n.onClose("store", db.Close)
	engine, err := sandbox.NewEngine(options)
	if err != nil {
		return err
	}
	n.onClose("sandbox", engine.Close)
	return n.serve(ctx, db, engine)
}

func (n *Node) chooseToken(dir *datadir.Dir) (err error) {
	token := n.config.Token
	switch {
	case token != "":
	case dir != nil:
		token, err = dir.Secret("token")
	default:
		token = rand.Text()
	}
	n.token.Store(token)
	return err
}

func (n *Node) listen(dir *datadir.Dir) error {
	if n.config.Listen == "" {
		return nil
	}
	listener, err := net.Listen("tcp", n.config.Listen)
	if err != nil {
		return fmt.Errorf("can't listen on %s: %w", n.config.Listen, err)
	}
	server := &http.Server{
		Handler:           n.Handler(),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(n.config.Logger.Handler(), slog.LevelWarn),
	}
	served := make(chan error, 1)
	go func() {
		err := server.Serve(listener)
		if errors.Is(err, http.ErrServerClosed) {
			served <- nil
			return
		}
		served <- err
		_ = n.Close() // Err has its result
	}()
	n.onClose("listener", func() error {
		// Requests have drained by now; this lets their last bytes out.
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = server.Shutdown(ctx) // Close ends whatever is left
		return errors.Join(server.Close(), <-served)
	})

	address := *listener.Addr().(*net.TCPAddr)
	if address.IP.IsUnspecified() {
		address.IP = net.IPv4(127, 0, 0, 1)
	}
	n.url.Store("http://" + address.String())
	if dir == nil {
		return nil
	}
	return dir.Announce(n.URL())
}

// serve starts the groups, the pools and the API.
func (n *Node) serve(ctx context.Context, db store.Store, engine *sandbox.Engine) error {
	config, started := n.config, time.Now().UTC()
	self, err := nextIdentity(db, config)
	if err != nil {
		return err
	}
	catalog := &control.Machine{}
	machines := []replica.Machine{catalog}
	for range self.DataGroups {
		machines = append(machines, pool.Machine{})
	}
	groups, err := replica.Open(replica.Config{Store: db, Node: self.Node, Generation: self.Generation, Machines: machines, Logger: config.Logger})
	if err != nil {
		return err
	}
	n.onClose("storage", groups.Close)
	go func() {
		<-groups.Done()
		_ = n.Close() // Err has its result
	}()

	controlGroup := control.Group{Group: groups.Group(0), Machine: catalog}
	pools := pool.New(pool.Config{
		Node: self.Node, Generation: self.Generation, Control: controlGroup, Groups: groups, Engine: engine,
		MailboxSize: config.MailboxSize, IdleTimeout: time.Duration(config.IdleTimeout),
		InstanceMemory: int64(config.InstanceMemory), Logger: config.Logger,
	})
	n.onClose("pools", func() error { pools.Close(); return nil })
	deployer := deploy.Start(ctx, deploy.Config{
		Node: self.Node, DataGroups: self.DataGroups, Control: controlGroup, Pools: pools, Engine: engine, Logger: config.Logger,
	})

	server := api.New(api.Config{
		Deploy: deployer, Token: n.Token(), MaxBody: int64(config.MaxBody), Generation: self.Generation, Logger: config.Logger,
		Status: func() wire.Status {
			c := controlGroup.Catalog()
			return wire.Status{
				State: n.State(), Node: self.Node, Generation: self.Generation, Version: Version(), Started: started,
				Durable: config.Data != "", DiskFull: db.Space() != store.SpaceOK,
				Modules: len(c.Modules), Pools: len(c.Pools), Instances: pools.Instances(),
			}
		},
	})
	n.api.Store(server)
	n.onClose("API", func() error {
		ctx, cancel := context.WithTimeout(context.Background(), time.Duration(config.DrainTimeout))
		defer cancel()
		if server.Drain(ctx) != nil {
			config.Logger.Warn("stopping with requests still under way", "drain_timeout", config.DrainTimeout)
		}
		return nil
	})
	return ctx.Err()
}
