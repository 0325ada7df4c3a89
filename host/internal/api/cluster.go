package api

import (
	"strconv"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (s *Server) ready(c echo.Context) error {
	return reply(c, wire.Health{State: wire.Running}, s.Cluster.Readiness())
}

func (s *Server) cluster(c echo.Context) error { return reply(c, s.Cluster.Describe(), nil) }

func (s *Server) clusterSecret(c echo.Context) error {
	return replySecret(c, wire.ClusterSecret{Secret: s.Secret}, nil)
}

func containerParam(c echo.Context) (int, error) {
	container, err := strconv.Atoi(c.Param("id"))
	if err != nil {
		return 0, wire.Errorf(wire.Invalid, "the container is %.40q; it must be a number", c.Param("id"))
	}
	return container, nil
}

func (s *Server) migrate(c echo.Context) error {
	container, err := containerParam(c)
	if err != nil {
		return err
	}
	return s.withBody(c, "the body", smallBody, func(text []byte) error {
		var body wire.Migration
		if err := document.Decode(text, &body); err != nil {
			return err
		}
		if body.Node < 1 {
			return wire.Errorf(wire.Invalid, `name the node to move to by its id, from 1, as in {"node": 2}`)
		}
		placement, err := s.Cluster.Migrate(c.Request().Context(), c.Param("name"), container, uint64(body.Node))
		return reply(c, placement, err)
	})
}
