package api

import (
	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxTrustBody holds a full list of keys twice over, as PEM.
const maxTrustBody = 32 << 10

func (s *Server) trustRoutes() []endpoint {
	return []endpoint{
		{"GET /v1/trust", "List the keys whose signatures admit a module", reads, s.fresh(s.getTrust), nil, wire.Trust{}},
		{"PUT /v1/trust", "Replace the trusted keys", admin, s.putTrust, wire.Trust{}, wire.Trust{}},
	}
}

func (s *Server) getTrust(c echo.Context) error { return reply(c, s.Deploy.Trust(), nil) }

func (s *Server) putTrust(c echo.Context) error {
	return withJSON(s, c, maxTrustBody, func(trust wire.Trust) error {
		trust, err := s.Deploy.PutTrust(c.Request().Context(), trust)
		return reply(c, trust, err)
	})
}
