package api

import (
	"context"
	"net/http"

	"github.com/labstack/echo/v4"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/limits"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Spare is a connection that was accepted past the bound on connections. It is closed when its place is needed.
type Spare interface {
	// Refusal says which bound was reached.
	Refusal() error
	// Pin keeps the connection open for as long as its request takes. It reports false if too many are pinned.
	Pin() bool
}

type spareKey struct{}

// WithSpare gives the context for the requests of a spare connection.
func WithSpare(ctx context.Context, spare Spare) context.Context {
	return context.WithValue(ctx, spareKey{}, spare)
}

// SpareOf gives the spare connection that a request came on, or nil.
func SpareOf(r *http.Request) Spare {
	spare, _ := r.Context().Value(spareKey{}).(Spare)
	return spare
}

// checkSpare refuses a request on a spare connection, unless it is a health check, a scrape of the metrics or an
// admin's.
func (s *Server) checkSpare(r *http.Request) error {
	spare := SpareOf(r)
	if spare == nil {
		return nil
	}
	needed := wire.ScopeAdmin
	switch r.URL.Path {
	case "/healthz", "/readyz", healthpb.Health_Check_FullMethodName:
		return nil
	case "/metrics":
		needed = wire.ScopeRead
	}
	who, err := s.identify(r)
	if err == nil && who.Require(needed) == nil && !streamsOverGRPC(r) && spare.Pin() {
		return nil
	}
	return s.shortOfDescriptors(spare.Refusal())
}

// streamsOverGRPC reports whether a request is one of the gRPC streams, which last for as long as the client likes.
func streamsOverGRPC(r *http.Request) bool {
	_, listed := rpcNeeds[r.URL.Path]
	return IsGRPC(r) && (!listed || r.URL.Path == healthpb.Health_Watch_FullMethodName)
}

func (s *Server) shortOfDescriptors(cause error) error {
	s.Metrics.Refuse("api", "open_files")
	return wire.Errorf(wire.Overloaded, "%v; try again shortly", cause)
}

// beginWait admits a request that keeps its connection while it waits for something to happen, and gives its context
// as untilDraining does. Such requests are bounded more tightly than connections, so that calls go on beside them.
func (s *Server) beginWait(c echo.Context) (ctx context.Context, done func(), err error) {
	r := c.Request()
	if spare := SpareOf(r); spare != nil {
		return nil, nil, s.shortOfDescriptors(spare.Refusal())
	}
	if r.ProtoMajor > 1 { // it shares its connection with others
		ctx, done = s.untilDraining(c)
		return ctx, done, nil
	}
	release, err := takeDescriptors(c, limits.Waiters, 1)
	if err != nil {
		c.Response().Header().Set("Connection", "close") // or it would keep the descriptor all the same
		return nil, nil, s.shortOfDescriptors(err)
	}
	ctx, stop := s.untilDraining(c)
	return ctx, func() {
		stop()
		release()
	}, nil
}

// beginPeerQuery admits a request for which this node opens a connection to each of the others.
func (s *Server) beginPeerQuery(c echo.Context) (done func(), err error) {
	peers := max(len(s.Deploy.Control.Catalog().Present())-1, 0)
	done, err = takeDescriptors(c, limits.PeerQueries, peers)
	if err != nil {
		return nil, s.shortOfDescriptors(err)
	}
	return done, nil
}

// takeDescriptors gives a request some of a share. A token that is tied to pools reaches only routes that
// name a pool, and gets only that pool's part. Operators and agents may use all of the share.
func takeDescriptors(c echo.Context, share *limits.Share, n int) (release func(), err error) {
	who, known := c.Get(callerKey).(access.Caller)
	if !known || !who.Tied() {
		return func() { share.Release(n) }, share.Take(n)
	}
	pool := c.Param("name")
	return func() { share.ReleaseFor(pool, n) }, share.TakeFor(pool, n)
}
