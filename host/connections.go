package host

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/api"
	"github.com/meshhost/meshhost/host/internal/limits"
)

// spareGrace is how long a spare connection keeps its place while a newer one waits for it.
const spareGrace = 250 * time.Millisecond

// apiListener bounds the API's connections by the process's limit on open files.
//
// A connection past the bound is a spare. It carries one request, which the API answers if it is a health check or
// the operator's, and otherwise refuses with the reason. Spares are few, so the oldest gives way to a new one. That
// keeps clients that send nothing from shutting the others out.
type apiListener struct {
	*net.TCPListener
	// timeout is how long a client may take nothing of a reply.
	timeout time.Duration
	logger  *slog.Logger
	// warned is when Accept last logged that the bound was reached.
	warned time.Time

	spareClosed chan struct{}
	mu          sync.Mutex
	spares      []*spareConn // oldest first
	pinned      int          // how many of them serve the operator
}

func newAPIListener(listener *net.TCPListener, timeout time.Duration, logger *slog.Logger) *apiListener {
	return &apiListener{TCPListener: listener, timeout: timeout, logger: logger, spareClosed: make(chan struct{}, 1)}
}

func (l *apiListener) Accept() (net.Conn, error) {
	tcp, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	conn := &impatientConn{TCPConn: tcp, timeout: l.timeout}
	refusal := takeConnection(tcp)
	if refusal == nil {
		return &countedConn{impatientConn: conn}, nil
	}
	if time.Since(l.warned) > time.Minute {
		l.warned = time.Now()
		l.logger.Warn("new clients are refused; raise the limit on open files to serve more", "cause", refusal)
	}
	l.makeRoomForSpare()
	spare := &spareConn{impatientConn: conn, listener: l, refusal: refusal, accepted: time.Now()}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.spares = append(l.spares, spare)
	return spare, nil
}

// takeConnection counts a new connection towards limits.Connections, or tells why there is no room for it.
func takeConnection(conn *net.TCPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return fmt.Errorf("look at a new connection: %w", err)
	}
	if err := limits.ClientCeiling.Check(raw); err != nil {
		return err
	}
	return limits.Connections.Take(1)
}

// makeRoomForSpare waits until a spare has ended, or until one has had its grace and can be closed.
func (l *apiListener) makeRoomForSpare() {
	for {
		oldest := l.spareToClose()
		if oldest == nil {
			return
		}
		select {
		case <-l.spareClosed:
		case <-time.After(time.Until(oldest.accepted.Add(spareGrace))):
			if l.spareToClose() == oldest { // it may have been pinned meanwhile
				_ = oldest.Close() // there is nobody to tell of a failure
			}
		}
	}
}

// spareToClose gives the oldest spare that does not serve the operator, or nil if there is room for another.
func (l *apiListener) spareToClose() *spareConn {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.spares) < limits.SpareConnections() {
		return nil
	}
	for _, spare := range l.spares {
		if !spare.pinned {
			return spare
		}
	}
	return nil
}

// countedConn is a connection within limits.Connections.
type countedConn struct {
	*impatientConn
	release sync.Once
}

func (c *countedConn) Close() error {
	err := c.impatientConn.Close()
	c.release.Do(func() { limits.Connections.Release(1) })
	return err
}

// spareConn implements api.Spare.
type spareConn struct {
	*impatientConn
	listener *apiListener
	refusal  error
	accepted time.Time
	pinned   bool // guarded by the listener's mu
}

func (c *spareConn) Refusal() error { return c.refusal }

// Pin leaves half of the spares to health checks and refusals.
func (c *spareConn) Pin() bool {
	l := c.listener
	l.mu.Lock()
	defer l.mu.Unlock()
	if !c.pinned && l.pinned < limits.SpareConnections()/2 && slices.Contains(l.spares, c) {
		c.pinned = true
		l.pinned++
	}
	return c.pinned
}

func (c *spareConn) Close() error {
	err := c.impatientConn.Close()
	l := c.listener
	l.mu.Lock()
	defer l.mu.Unlock()
	l.spares = slices.DeleteFunc(l.spares, func(other *spareConn) bool { return other == c })
	if c.pinned {
		c.pinned = false
		l.pinned--
	}
	select {
	case l.spareClosed <- struct{}{}:
	default:
	}
	return err
}

// markSpare is the server's ConnContext. It lets the API tell the requests that come on a spare connection.
func markSpare(ctx context.Context, conn net.Conn) context.Context {
	if encrypted, ok := conn.(*tls.Conn); ok {
		conn = encrypted.NetConn()
	}
	if spare, ok := conn.(*spareConn); ok {
		return api.WithSpare(ctx, spare)
	}
	return ctx
}

// closeSpares ends a spare connection after its first reply. HTTP/2 takes the header for a graceful shutdown.
func closeSpares(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if api.SpareOf(r) != nil {
			w.Header().Set("Connection", "close")
		}
		next.ServeHTTP(w, r)
	})
}
