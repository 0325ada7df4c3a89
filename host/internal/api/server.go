// Package api is the node's HTTP and gRPC interface.
package api

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/labstack/echo/v4"
	"google.golang.org/grpc"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/audit"
	"github.com/meshhost/meshhost/host/internal/backup"
	"github.com/meshhost/meshhost/host/internal/cluster"
	"github.com/meshhost/meshhost/host/internal/courier"
	"github.com/meshhost/meshhost/host/internal/deploy"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/journal"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/observe"
	"github.com/meshhost/meshhost/host/internal/registry"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/scheduler"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Config is what a Server serves.
type Config struct {
	Deploy    *deploy.Service
	Router    *route.Router
	Courier   *courier.Service
	Metrics   *metrics.Set
	Cluster   *cluster.Service
	Registry  *registry.Service
	Scheduler *scheduler.Service
	Journal   *journal.Service
	DiskUsage func() map[string]int64
	Observe   *observe.Service
	Audit     *audit.Trail
	Backup    *backup.Service
	Access    *access.Service
	Secret    string
	MaxBody   int64
	// BodyTimeout keeps a stalled sender of a large body from holding its share.
	BodyTimeout time.Duration
	Generation  uint64
	Status      func() wire.Status
	Logger      *slog.Logger
}

// Server is the http.Handler of a running node.
type Server struct {
	Config
	echo      *echo.Echo
	grpc      *grpc.Server
	endpoints []endpoint
	refusals  *refusalPacer
	followers atomic.Int64
	bodies    *fair.Limit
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
		Config: config, echo: echo.New(), refusals: newRefusalPacer(),
		bodies:     fair.New(bodyBudget),
		generation: []string{strconv.FormatUint(config.Generation, 10)},
		node:       []string{strconv.FormatUint(config.Router.Node, 10)},
	}
	s.draining, s.drain = context.WithCancel(context.Background())
	s.echo.HTTPErrorHandler = s.handleError
	s.endpoints = slices.Concat(
		s.nodeRoutes(),
		s.poolRoutes(),
		s.trustRoutes(),
		s.messageRoutes(),
		s.deliveryRoutes(),
		s.registryRoutes(),
		s.pairingRoutes(),
		s.jobRoutes(),
		s.journalRoutes(),
		s.observeRoutes(),
		s.layoutRoutes(),
		dashboardRoutes(),
	)
	for _, e := range s.endpoints {
		method, path := e.route()
		handle := unescaped(s.guard(e))
		s.echo.Add(method, path, handle)
		if method == http.MethodGet {
			s.echo.Add(http.MethodHead, path, handle) // net/http drops the body
		}
	}
	s.grpc = s.newGRPC()
	return s
}

// unescaped decodes a route's parameters, which Echo leaves escaped if the path's escaping is not Go's own.
func unescaped(next echo.HandlerFunc) echo.HandlerFunc {
	return func(c echo.Context) error {
		if c.Request().URL.RawPath != "" {
			values := c.ParamValues()
			for i, value := range values {
				values[i], _ = url.PathUnescape(value) // the server has parsed the path
			}
		}
		return next(c)
	}
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header()[wire.HeaderGeneration] = s.generation
	if IsGRPC(r) {
		s.serveGRPC(w, r)
	} else if err := s.checkSpare(r); err != nil {
		writeError(w, r, err)
	} else if s.begin() != nil {
		NotRunning(wire.Stopping, w, r)
	} else {
		defer s.end()
		s.echo.ServeHTTP(w, r)
	}
}

func (s *Server) begin() error {
	s.requestMu.RLock()
	defer s.requestMu.RUnlock()
	if s.draining.Err() != nil {
		return wire.Errorf(wire.Unavailable, "the node is %s", wire.Stopping)
	}
	s.requests.Add(1)
	return nil
}

func (s *Server) end() { s.requests.Done() }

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
	writeError(w, r, wire.Errorf(wire.Unavailable, "the node is %s", state))
}

func (s *Server) openAPI(c echo.Context) error { return reply(c, describeAPI(s.endpoints), nil) }

func lives(c echo.Context) error { return reply(c, wire.Health{State: wire.Running}, nil) }

func (s *Server) status(c echo.Context) error { return reply(c, s.Status(), nil) }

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
		err = s.explainRouting(c, routing)
	}
	if wire.CodeOf(err) == wire.Internal {
		s.Logger.Error("a request failed", "method", r.Method, "path", r.URL.Path, "error", err)
	}
	writeError(c.Response(), r, err)
}

// explainRouting gives the error for a request that no route takes.
func (s *Server) explainRouting(c echo.Context, routing *echo.HTTPError) error {
	r := c.Request()
	// This needs no token: it depends on the route's pattern alone, and so tells nothing of what exists.
	if routing.Code == http.StatusMethodNotAllowed {
		allowed := c.Response().Header().Get("Allow")
		err := wire.Errorf(wire.Invalid, "%.200q does not take %.20s; it takes %s", r.URL.Path, r.Method, allowed)
		return statusError{err, http.StatusMethodNotAllowed}
	}
	if _, err := s.identify(r); err != nil {
		return err
	}
	return wire.Errorf(wire.NotFound, "there is no route %s %.200q", r.Method, r.URL.Path)
}
