package host

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/meshhost/meshhost/host/internal/datadir"
)

func (n *Node) listen(dir *datadir.Dir) error {
	config, scheme := n.config, "http://"
	if config.Listen == "" {
		return nil
	}
	timeout := time.Duration(config.ClientTimeout)
	server := &http.Server{
		Handler: planClosing(n.Handler()), ConnContext: withConn, Protocols: &http.Protocols{}, MaxHeaderBytes: 64 << 10,
		ReadHeaderTimeout: min(timeout, 10*time.Second), ReadTimeout: timeout, IdleTimeout: 4 * timeout,
		ErrorLog: slog.NewLogLogger(config.Logger.Handler(), slog.LevelWarn),
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true) // for gRPC
	serve := server.Serve
	if config.TLS.Cert != "" {
		certificate, err := newCertificate(config.TLS, config.Logger)
		if err != nil {
			return err
		}
		server.TLSConfig, scheme = &tls.Config{GetCertificate: certificate.get, MinVersion: tls.VersionTLS12}, "https://"
		serve = func(l net.Listener) error { return server.ServeTLS(l, "", "") }
	}
	listener, err := net.Listen("tcp", config.Listen)
	if err != nil {
		return fmt.Errorf("can't listen on %s: %w", config.Listen, err)
	}
	served := make(chan error, 1)
	go func() {
		err := serve(newAPIListener(listener.(*net.TCPListener), timeout, config.Logger))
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
	if !address.IP.IsLoopback() && config.TLS.Cert == "" {
		config.Logger.Warn("the API listens beyond loopback without TLS, so tokens cross the network readably; set tls.cert and tls.key", "listen", config.Listen)
	}
	if address.IP.IsUnspecified() {
		address.IP = net.IPv4(127, 0, 0, 1)
	}
	if n.url.Store(scheme + address.String()); dir == nil {
		return nil
	}
	return dir.Announce(n.URL())
}
