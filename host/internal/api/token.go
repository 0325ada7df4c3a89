package api

import (
	"fmt"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/wire"
)

func (s *Server) listTokens(c echo.Context) error {
	return reply(c, wire.TokenList{Tokens: s.Access.Tokens()}, nil)
}

func (s *Server) createToken(c echo.Context) error {
	return withJSON(s, c, smallBody, func(spec wire.TokenSpec) error {
		token, err := s.Access.Create(c.Request().Context(), spec)
		c.Set(detailKey, fmt.Sprint(spec.Name, " ", spec.Scopes, " ", spec.Pools))
		return replySecret(c, token, err)
	})
}

func (s *Server) revokeToken(c echo.Context) error {
	return noContent(c, s.Access.Revoke(c.Request().Context(), c.Param("name")))
}
