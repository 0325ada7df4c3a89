package api

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/pprof"
	"strconv"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (s *Server) observeRoutes() []endpoint {
	return []endpoint{
		{"GET /metrics", "Prometheus metrics", reads, echo.WrapHandler(s.Metrics.Handler()), nil, media("text/plain")},
		{"GET /debug/pprof/:name?seconds", "A Go profile, such as profile, heap or goroutine", admin, profile, nil, binary},
		{"GET /v1/activity", "Count every node's calls, by pool", reads, s.activity, nil, wire.Activity{}},
		{"GET /v1/audit?after&limit", "Read the trail of changes", admin, s.auditTrail, nil, wire.Audit{}},
		{"GET /v1/pools/:name/logs?after&limit&wait&cursor", "Read a pool's log on this node, or with cursor on all", reads.onPool(), s.logs, nil, wire.LogPage{}},
		{"GET /v1/pools/:name/containers/:id/state?prefix&key&after_base64&limit", "List a container's keys, or read one", reads.onPool(), s.state, nil, wire.StatePage{}},
	}
}

func profile(c echo.Context) error {
	handler := pprof.Handler(c.Param("name"))
	if c.Param("name") == "profile" {
		handler = http.HandlerFunc(pprof.Profile)
	}
	return echo.WrapHandler(handler)(c)
}

func (s *Server) activity(c echo.Context) error {
	done, err := s.beginPeerQuery(c)
	if err != nil {
		return err
	}
	defer done()
	return reply(c, s.Observe.Activity(c.Request().Context()), nil)
}

func (s *Server) auditTrail(c echo.Context) error {
	limit, err := count(c, "limit")
	var after *uint64
	if text := c.QueryParam("after"); text != "" {
		seq, malformed := strconv.ParseUint(text, 10, 64)
		if after = &seq; malformed != nil {
			err = wire.Errorf(wire.Invalid, "after is %.40q; it must be the seq of an entry", text)
		}
	}
	if err != nil {
		return err
	}
	trail, err := s.Audit.List(c.Request().Context(), after, cmp.Or(limit, 100))
	return reply(c, trail, err)
}

func (s *Server) state(c echo.Context) error {
	name, query := c.Param("name"), c.QueryParams()
	limit, err := pageLimit(c)
	peek := pool.Peek{Prefix: []byte(cmp.Or(query.Get("key"), query.Get("prefix"))), Exact: query.Has("key"), Limit: min(limit, abi.MaxScanEntries)}
	if query.Get("after_base64") != "" && err == nil {
		if peek.After, err = base64.StdEncoding.DecodeString(query.Get("after_base64")); err != nil {
			return wire.Errorf(wire.Invalid, "after_base64 must be the next_base64 of a reply, percent-encoded")
		}
	}
	container, malformed := containerParam(c)
	if err = cmp.Or(err, malformed); err != nil {
		return err
	} else if control.IsSystem(name) {
		return control.NoPool(name)
	} else if len(peek.Prefix) > abi.MaxKeySize {
		return wire.Errorf(wire.TooLarge, "a key has %s at most", wire.Size(abi.MaxKeySize))
	}
	p, err := s.Router.Pools.FindPool(c.Request().Context(), name)
	if err != nil {
		return err
	}
	answer, err := s.Router.Call(c.Request().Context(), p, route.To{Mode: route.DirectID, N: uint64(container)}, peek.Call())
	return reply(c, json.RawMessage(answer.Output), err)
}
