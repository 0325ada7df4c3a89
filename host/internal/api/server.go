// Package api is the node's HTTP interface.
package api

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"log/slog"
	"net/http"
	"net/http/pprof"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/labstack/echo/v4"
	"golang.org/x/sync/semaphore"

	"github.com/meshhost/meshhost/host/internal/cluster"
	"github.com/meshhost/meshhost/host/internal/courier"
	"github.com/meshhost/meshhost/host/internal/deploy"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Config is what a Server serves.
type Config struct {
	Deploy        *deploy.Service
	Router        *route.Router
	Courier       *courier.Service
	Metrics       *metrics.Set
	Cluster       *cluster.Service
	Token, Secret string
	MaxBody       int64
	Generation    uint64
	Status        func() wire.Status
	Logger        *slog.Logger
}

// Server is the http.Handler of a running node.
type Server struct {
	Config
	echo      *echo.Echo
	tokenHash [sha256.Size]byte
	followers atomic.Int64
	bodies    *semaphore.Weighted
	// Header values that every reply shares.
	generation, node []string

	draining  context.Context
	drain     context.CancelFunc
	requestMu sync.RWMutex // orders the start of a request against that of draining
	requests  sync.WaitGroup
}

// New makes a Server.
func New(config Config) *Server {
	s := &Server{
		Config: config, echo: echo.New(), tokenHash: sha256.Sum256([]byte(config.Token)),
		bodies:     semaphore.NewWeighted(bodyBudget),
		generation: []string{strconv.FormatUint(config.Generation, 10)},
		node:       []string{strconv.FormatUint(config.Router.Node, 10)},
	}
	s.draining, s.drain = context.WithCancel(context.Background())
	e := s.echo
	e.HTTPErrorHandler = s.handleError

	e.GET("/healthz", health)
	e.GET("/readyz", s.ready)
	e.POST("/v1/pools/:name/call/:method", s.call) // checks the token itself, as a pool may be public

	e.GET("/v1/status", s.status, s.admin)
	e.GET("/v1/cluster", s.cluster, s.admin)
	e.GET("/v1/cluster/secret", s.clusterSecret, s.admin)
	e.GET("/v1/modules", s.listModules, s.admin, s.fresh)
	e.PUT("/v1/modules/:name", s.putModule, s.admin)
	e.GET("/v1/modules/:name", s.getModule, s.admin, s.fresh)
	e.DELETE("/v1/modules/:name", s.deleteModule, s.admin)
	e.POST("/v1/modules/:name/rollback", s.rollback, s.admin)
	e.GET("/v1/pools", s.listPools, s.admin, s.fresh)
	e.PUT("/v1/pools/:name", s.putPool, s.admin)
	e.GET("/v1/pools/:name", s.getPool, s.admin, s.fresh)
	e.DELETE("/v1/pools/:name", s.deletePool, s.admin)
	e.GET("/v1/pools/:name/logs", s.logs, s.admin)
	e.POST("/v1/pools/:name/containers/:id/migrate", s.migrate, s.admin)

	e.POST("/v1/bus/send", s.busSend, s.admin)
	e.POST("/v1/bus/request", s.busRequest, s.admin)
	e.POST("/v1/bus/reply", s.busReply, s.admin)
	e.GET("/v1/bus/messages", s.busMessages, s.admin)
	e.GET("/v1/bus/outbox", s.outbox, s.admin)
	e.POST("/v1/bus/outbox/retry", s.hurryOutbox, s.admin)
	e.POST("/v1/bus/dead/:name/retry", s.settleLetter, s.admin)
	e.DELETE("/v1/bus/dead/:name", s.settleLetter, s.admin)
	e.GET("/v1/streams", s.listStreams, s.admin)
	e.POST("/v1/streams/:name/messages", s.appendMessage, s.admin)
	e.GET("/v1/streams/:name/messages", s.streamMessages, s.admin)
	e.GET("/debug/pprof/:name", profile, s.admin)
	e.GET("/metrics", echo.WrapHandler(config.Metrics.Handler()), s.admin)
	return s
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header()[wire.HeaderGeneration] = s.generation
	if !s.begin() {
		NotRunning(wire.Stopping, w, r)
		return
	}
	defer s.requests.Done()
	s.echo.ServeHTTP(w, r)
}

func (s *Server) begin() bool {
	s.requestMu.RLock()
	defer s.requestMu.RUnlock()
	if s.draining.Err() != nil {
		return false
	}
	s.requests.Add(1)
	return true
}

// Drain refuses new requests and waits for those under way, or until ctx ends.
func (s *Server) Drain(ctx context.Context) error {
	s.requestMu.Lock()
	s.drain()
	s.requestMu.Unlock()
	done := make(chan struct{})
	go func() {
		s.requests.Wait()
		close(done)
	}()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// untilDraining gives the context for a request that waits, which must not hold up a stop.
func (s *Server) untilDraining(c echo.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(c.Request().Context())
	stop := context.AfterFunc(s.draining, cancel)
	return ctx, func() { stop(); cancel() }
}

// NotRunning answers for a node that can't serve: it lives, and is not ready.
func NotRunning(state wire.State, w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/healthz" {
		writeJSON(w, http.StatusOK, wire.Health{State: state})
		return
	}
	writeError(w, wire.Errorf(wire.Unavailable, "the node is %s", state))
}

func health(c echo.Context) error { return reply(c, wire.Health{State: wire.Running}, nil) }

func (s *Server) status(c echo.Context) error { return reply(c, s.Status(), nil) }

func (s *Server) authenticate(r *http.Request) error {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return wire.Errorf(wire.Unauthenticated, "this needs the header Authorization: Bearer TOKEN")
	}
	if hash := sha256.Sum256([]byte(strings.TrimSpace(token))); subtle.ConstantTimeCompare(hash[:], s.tokenHash[:]) != 1 {
		return wire.Errorf(wire.Unauthenticated, "the token is not this node's")
	}
	return nil
}

func (s *Server) admin(next echo.HandlerFunc) echo.HandlerFunc {
	return func(c echo.Context) error {
		if err := s.authenticate(c.Request()); err != nil {
			return err
		}
		return next(c)
	}
}

// fresh lets a description show all that other nodes have committed. Without a
// quorum it shows what this node knows, which is when an operator needs it most.
func (s *Server) fresh(next echo.HandlerFunc) echo.HandlerFunc {
	return func(c echo.Context) error {
		if s.Cluster.Serving() == nil {
			ctx, cancel := context.WithTimeout(c.Request().Context(), time.Second)
			_ = s.Deploy.Control.Barrier(ctx)
			cancel()
		}
		return next(c)
	}
}

func (s *Server) handleError(err error, c echo.Context) {
	r := c.Request()
	if c.Response().Committed {
		return
	}
	if routing, ok := errors.AsType[*echo.HTTPError](err); ok {
		if err = s.authenticate(r); err == nil {
			err = wire.Errorf(wire.NotFound, "there is no route %s %.200q", r.Method, r.URL.Path)
			if routing.Code == http.StatusMethodNotAllowed {
				err = wire.Errorf(wire.Invalid, "%.200q does not take %s; it takes %s", r.URL.Path, r.Method, c.Response().Header().Get("Allow"))
			}
		}
	}
	if wire.CodeOf(err) == wire.Internal {
		s.Logger.Error("a request failed", "method", r.Method, "path", r.URL.Path, "error", err)
	}
	writeError(c.Response(), err)
}

func profile(c echo.Context) error {
	handler := pprof.Handler(c.Param("name"))
	if c.Param("name") == "profile" {
		handler = http.HandlerFunc(pprof.Profile)
	}
	return echo.WrapHandler(handler)(c)
}
