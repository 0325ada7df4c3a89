package host

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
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
		Handler: closeSpares(n.Handler()), ConnContext: markSpare, Protocols: &http.Protocols{}, MaxHeaderBytes: 64 << 10,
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

// impatientConn fails a write that the client takes nothing of for a while. The
// server's own WriteTimeout would also end a slow call or a live reader.
type impatientConn struct {
	*net.TCPConn
	timeout time.Duration
	// until is the deadline that Write has set, in Unix nanoseconds, or ownDeadline.
	until atomic.Int64
}

// ownDeadline marks that a handler has set one.
const ownDeadline = -1

func (c *impatientConn) SetWriteDeadline(t time.Time) error {
	if !t.IsZero() {
		c.until.Store(ownDeadline)
	} else if !c.until.CompareAndSwap(ownDeadline, 0) {
		return nil // Write's own stands
	}
	return c.TCPConn.SetWriteDeadline(t)
}

func (c *impatientConn) Write(data []byte) (written int, err error) {
	const piece = 64 << 10
	for n := 0; len(data) > 0 && err == nil; data, written = data[n:], written+n {
		// It is moved on only now and then, which spares most writes the cost.
		if now, until := time.Now(), c.until.Load(); until != ownDeadline && until < now.Add(c.timeout).UnixNano() {
			deadline := now.Add(c.timeout + c.timeout/8)
			c.until.Store(deadline.UnixNano())
			_ = c.TCPConn.SetWriteDeadline(deadline) // if it is closed, the write says so
		}
		n, err = c.TCPConn.Write(data[:min(len(data), piece)])
	}
	return written, err
}
