package api

import (
	"context"
	"net/http"
	"strconv"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (s *Server) layoutRoutes() []endpoint {
	begun := withStatus{http.StatusAccepted, wire.Layout{}}
	return []endpoint{
		{"GET /v1/cluster/layout", "Tell which nodes hold which groups, and what is under way", reads, s.fresh(s.layout), nil, wire.Layout{}},
		{"POST /v1/cluster/nodes/:id/drain", "Move a node's containers and replicas away", admin, s.direct(control.Drain), nil, begun},
		{"DELETE /v1/cluster/nodes/:id/drain", "Let a drained node take work again", admin, s.direct(control.Undrain), nil, begun},
		{"DELETE /v1/cluster/nodes/:id", "Drain a node, and remove it for good", admin, s.direct(control.Remove), nil, begun},
		{"POST /v1/cluster/nodes/:id/lost", "Remove a node whose data is gone for good", admin, s.onNode(s.Cluster.RemoveLost), nil, begun},
		{"POST /v1/cluster/rebalance", "Even out replicas and containers", admin, s.rebalance, nil, begun},
		{"POST /v1/cluster/groups", "Raise the number of data groups", admin, s.grow, wire.Growth{}, begun},
		{"POST /v1/backup", "Stream a backup of the whole cluster", admin, s.backup, nil, binary},
	}
}

func (s *Server) layout(c echo.Context) error { return reply(c, s.Cluster.Layout(), nil) }

func (s *Server) begun(c echo.Context, err error) error {
	if err == nil {
		writeJSON(c.Response(), http.StatusAccepted, s.Cluster.Layout())
	}
	return err
}

func (s *Server) direct(event control.Event) echo.HandlerFunc {
	return s.onNode(func(ctx context.Context, node uint64) error { return s.Cluster.Direct(ctx, node, event) })
}

// onNode makes the handler of an order that concerns the node in the path.
func (s *Server) onNode(order func(ctx context.Context, node uint64) error) echo.HandlerFunc {
	return func(c echo.Context) error {
		node, err := strconv.ParseUint(c.Param("id"), 10, 64)
		if err != nil {
			return wire.Errorf(wire.Invalid, "the node is %.40q; it must be an id", c.Param("id"))
		}
		return s.begun(c, order(c.Request().Context(), node))
	}
}

func (s *Server) rebalance(c echo.Context) error {
	return s.begun(c, s.Cluster.Rebalance(c.Request().Context()))
}

func (s *Server) grow(c echo.Context) error {
	return withJSON(s, c, smallBody, func(g wire.Growth) error { return s.begun(c, s.Cluster.Grow(c.Request().Context(), g.DataGroups)) })
}

// backup leaves a failure midway to show as a backup that does not end as it must.
func (s *Server) backup(c echo.Context) error {
	ctx, done := s.untilDraining(c)
	defer done()
	c.Response().Header()["Content-Type"] = rawBytes
	err := s.Backup.Write(ctx, c.Response())
	if err != nil && c.Response().Committed {
		s.Logger.Warn("a backup was cut short", "error", err)
	}
	return err
}
