package host

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/store"
)

// open brings up the node's parts, each after those that it needs. The listener
// comes early, so that a taken port fails fast and /healthz answers meanwhile.
func (n *Node) open(ctx context.Context) (err error) {
	var key []byte
	if n.config.KeyFile != "" {
		if key, err = document.ReadKey(n.config.KeyFile); err != nil {
			return fmt.Errorf("key_file: %w", err)
		}
	}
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
	options := sandbox.Options{Engine: n.config.Engine}
	var db store.Store = store.NewMemory()
	if dir != nil {
		options.CacheDir = dir.Path("cache")
		db, err = store.OpenBadger(store.BadgerOptions{Dir: dir.Path("store"), Key: key, MinFree: int64(n.config.MinFreeDisk), Logger: n.config.Logger})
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
	m, err := n.enter(ctx, dir, db)
	if err != nil {
		return err
	}
	n.startDiscovery(ctx, m)
	return n.serve(ctx, dir, db, engine, m)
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
		n.fail(nil) // closing the listener gives the cause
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
