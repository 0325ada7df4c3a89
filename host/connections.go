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
	"sync/atomic"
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
	closed atomic.Bool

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
	conn := &apiConn{impatientConn: impatientConn{TCPConn: tcp, timeout: l.timeout}, listener: l}
	refusal := takeConnection(tcp)
	if refusal == nil {
		conn.release = func() { limits.Connections.Release(1) }
		return conn, nil
	}
	if time.Since(l.warned) > time.Minute {
		l.warned = time.Now()
		l.logger.Warn("new clients are refused; raise the limit on open files to serve more", "cause", refusal)
	}
	l.makeRoomForSpare()
	spare := &spareConn{apiConn: conn, refusal: refusal, accepted: time.Now()}
	conn.release = spare.leave
	l.mu.Lock()
	defer l.mu.Unlock()
	l.spares = append(l.spares, spare)
	return spare, nil
}

func (l *apiListener) Close() error {
	l.closed.Store(true)
	return l.TCPListener.Close()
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
				_ = oldest.closeNow() // there is nobody to tell of a failure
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

// spareConn implements api.Spare.
type spareConn struct {
	*apiConn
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

// leave gives up the place of a spare that has been closed.
func (c *spareConn) leave() {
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
}

type connKey struct{}

// withConn is the server's ConnContext. It lets handlers find a request's connection, and tell whether that is a spare.
func withConn(ctx context.Context, conn net.Conn) context.Context {
	if encrypted, ok := conn.(*tls.Conn); ok {
		conn = encrypted.NetConn()
	}
	if spare, ok := conn.(*spareConn); ok {
		ctx = api.WithSpare(ctx, spare)
		conn = spare.apiConn
	}
	return context.WithValue(ctx, connKey{}, conn)
}

// planClosing decides from each request how its connection will end.
func planClosing(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A spare ends after its first reply. HTTP/2 takes the header for a graceful shutdown.
		if api.SpareOf(r) != nil {
			w.Header().Set("Connection", "close")
		}
		if r.ProtoMajor == 1 && r.ContentLength != 0 {
			r = r.Context().Value(connKey{}).(*apiConn).watchBody(r)
		}
		next.ServeHTTP(w, r)
	})
}
