package api

import (
	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/wire"
)

func (s *Server) pairingRoutes() []endpoint {
	return []endpoint{
		{"POST /api/pairing/generate-code", "Make a single-use pairing code", scope(wire.ScopeAgent), s.newCode, nil, wire.PairingCode{}},
		{"POST /api/pairing/pair", "Spend a code on a request for approval", anyone, s.pair, wire.PairingRequest{}, wire.Pairing{}},
		{"GET /api/pairing/:name/status", "Ask, with x-pairing-secret, what was decided", anyone, s.fresh(s.pairingStatus), nil, wire.Pairing{}},
		{"GET /api/pairing/pending", "List the requests for approval", admin, s.listPairings(wire.PairingPending), nil, []wire.Pairing{}},
		{"GET /api/pairing/all", "List all pairings", admin, s.listPairings(""), nil, []wire.Pairing{}},
		{"POST /api/pairing/:name/approve", "Approve a device", admin, s.decide(wire.PairingApproved), nil, wire.Pairing{}},
		{"POST /api/pairing/:name/reject", "Reject a device", admin, s.decide(wire.PairingRejected), nil, wire.Pairing{}},
		{"POST /api/pairing/:name/revoke", "Revoke a device", admin, s.decide(wire.PairingRevoked), nil, wire.Pairing{}},
	}
}

func (s *Server) newCode(c echo.Context) error {
	code, err := s.Registry.NewCode(c.Request().Context())
	return replySecret(c, code, err)
}

func (s *Server) pair(c echo.Context) error {
	r := c.Request()
	var request wire.PairingRequest
	malformed := withJSON(s, c, smallBody, func(read wire.PairingRequest) error { request = read; return nil })
	entry, err := s.Registry.Pair(r.Context(), s.Registry.Source(r.RemoteAddr, r.Header.Values("X-Forwarded-For")), request, malformed)
	return replySecret(c, entry, err)
}

func (s *Server) pairingStatus(c echo.Context) error {
	entry, err := s.Access.Collect(c.Param("name"), c.Request().Header.Get("X-Pairing-Secret"))
	return replySecret(c, entry, err)
}

func (s *Server) listPairings(status wire.PairingStatus) echo.HandlerFunc {
	return s.fresh(func(c echo.Context) error { return reply(c, s.Access.Pairings(status), nil) })
}

func (s *Server) decide(to wire.PairingStatus) echo.HandlerFunc {
	return func(c echo.Context) error {
		entry, err := s.Access.Decide(c.Request().Context(), c.Param("name"), to)
		return replySecret(c, entry, err)
	}
}
