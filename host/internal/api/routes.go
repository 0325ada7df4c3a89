package api

import (
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// endpoint is a route, with all that the guard and the API's description need to know of it.
type endpoint struct {
	// pattern is the method, the path, and after a ? the names of the query's parameters with & between.
	pattern string
	summary string
	need    need
	handle  echo.HandlerFunc
	// in and out are values of the bodies' types: nil for none, and a media for one that is not JSON.
	in, out any
}

func (e endpoint) route() (method, path string) {
	method, path, _ = strings.Cut(e.pattern, " ")
	path, _, _ = strings.Cut(path, "?")
	return method, path
}

// media is the type of a body that is not JSON.
type media string

// oneOf is a body that can be of several media types.
type oneOf []any

// withStatus is a reply whose status is not 200.
type withStatus struct {
	status int
	body   any
}

const (
	binary = media("application/octet-stream")
	events = media("text/event-stream")
)

func (s *Server) nodeRoutes() []endpoint {
	return []endpoint{
		{"GET /healthz", "Whether the process lives", anyone, lives, nil, wire.Health{}},
		{"GET /readyz", "Whether the node has joined and can serve", anyone, s.ready, nil, wire.Health{}},
		{"GET /v1/status", "Describe the node", reads.filtered(), s.status, nil, wire.Status{}},
		{"GET /v1/cluster", "Describe the cluster as this node sees it", reads, s.cluster, nil, wire.Cluster{}},
		{"GET /v1/cluster/secret", "Give the secret that admits a node", admin, s.clusterSecret, nil, wire.ClusterSecret{}},
		{"GET /openapi.json", "This description", anyToken, s.openAPI, nil, object{}},
		{"GET /v1/tokens", "List the tokens", admin, s.fresh(s.listTokens), nil, wire.TokenList{}},
		{"POST /v1/tokens", "Make a token", admin, s.createToken, wire.TokenSpec{}, wire.Token{}},
		{"DELETE /v1/tokens/:name", "Revoke a token, by name or id", admin, s.revokeToken, nil, nil},
	}
}

func (s *Server) poolRoutes() []endpoint {
	return []endpoint{
		{"POST /v1/pools/:name/call/:method?key&to&arg", "Call a method; needs the scope call unless the pool is public", anyone, s.call, binary, oneOf{binary, wire.FanOut{}}},
		{"POST /v1/pools/:name/batch", "Make many calls in one request; needs the scope call unless the pool is public", anyone, s.batch, wire.Batch{}, wire.BatchResults{}},
		{"GET /v1/modules", "List the modules", reads.filtered(), s.fresh(s.listModules), nil, wire.ModuleList{}},
		{"PUT /v1/modules/:name?stage&observe&threshold", "Upload a version, or stage one", deploys.onModule(), s.putModule, binary, wire.ModuleVersion{}},
		{"GET /v1/modules/:name", "Describe a module", reads.onModule(), s.fresh(s.getModule), nil, wire.Module{}},
		{"DELETE /v1/modules/:name", "Remove a module that no pool uses", deploys.onModule(), s.deleteModule, nil, nil},
		{"POST /v1/modules/:name/rollback", "Go back one version", deploys.onModule(), s.rollback, nil, wire.ModuleVersion{}},
		{"POST /v1/modules/:name/promote", "Give the staged version to all containers", deploys.onModule(), s.promote, nil, wire.ModuleVersion{}},
		{"GET /v1/pools", "List the pools", reads.filtered(), s.fresh(s.listPools), nil, wire.PoolList{}},
		{"PUT /v1/pools/:name", "Make or change a pool", deploys.onPool(), s.putPool, wire.PoolSpec{}, wire.Pool{}},
		{"GET /v1/pools/:name", "Describe a pool", reads.onPool(), s.fresh(s.getPool), nil, wire.Pool{}},
		{"DELETE /v1/pools/:name", "Remove a pool and its state", deploys.onPool(), s.deletePool, nil, nil},
		{"POST /v1/pools/:name/containers/:id/migrate", "Move a container", admin, s.migrate, wire.Migration{}, wire.Placement{}},
	}
}

func (s *Server) messageRoutes() []endpoint {
	queued := withStatus{http.StatusAccepted, wire.Outgoing{}}
	return []endpoint{
		{"POST /v1/bus/send", "Send a message to a node, or to all", calls, s.busSend, wire.Outgoing{}, queued},
		{"POST /v1/bus/request", "Send a message and wait for its reply", calls, s.busRequest, wire.Outgoing{}, wire.BusMessage{}},
		{"POST /v1/bus/reply", "Answer a request", calls, s.busReply, wire.Outgoing{}, queued},
		{"GET /v1/bus/messages?topic&after&limit", "Read what this node has received", reads, s.busMessages, nil, oneOf{wire.Page[wire.BusMessage]{}, events}},
		{"GET /v1/bus/outbox?after&limit", "List waiting messages and dead letters", reads, s.outbox, nil, wire.Spool{}},
		{"POST /v1/bus/outbox/retry", "End the backoff for every node", admin, s.hurryOutbox, nil, nil},
		{"POST /v1/bus/dead/:name/retry", "Deliver a dead letter again", admin, s.settleLetter, nil, nil},
		{"DELETE /v1/bus/dead/:name", "Discard a dead letter", admin, s.settleLetter, nil, nil},
		{"GET /v1/streams?prefix&after&limit", "List the streams that have messages", reads, s.listStreams, nil, wire.StreamList{}},
		{"DELETE /v1/streams/:name", "Erase a stream on all nodes", admin, s.deleteStream, nil, nil},
		{"POST /v1/streams/:name/messages", "Append to a stream", calls, s.appendMessage, wire.Payload{}, wire.StreamMessage{}},
		{"GET /v1/streams/:name/messages?after&limit&order", "Read a stream", reads, s.streamMessages, nil, oneOf{wire.Page[wire.StreamMessage]{}, events}},
	}
}
