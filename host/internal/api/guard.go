package api

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// need is what a route asks of its caller.
type need struct {
	// scopes lists those of which any will do. With none, the route is open, or checks for itself.
	scopes []wire.Scope
	// tied checks a token that is tied to pools. Without it, the route is not for those.
	tied func(*Server, access.Caller, echo.Context) error
}

func scope(scopes ...wire.Scope) need { return need{scopes: scopes} }

var (
	anyone  = need{}
	admin   = scope(wire.ScopeAdmin)
	deploys = scope(wire.ScopeDeploy)
	calls   = scope(wire.ScopeCall)
	reads   = scope(wire.ScopeRead)
)

// onPool lets in a token that is tied to the pool in the path.
func (n need) onPool() need {
	n.tied = func(_ *Server, who access.Caller, c echo.Context) error { return who.RequirePool(c.Param("name")) }
	return n
}

// onModule lets in a tied token if the module in the path is named like its pools, and serves no others.
func (n need) onModule() need {
	n.tied = func(s *Server, who access.Caller, c echo.Context) error { return s.requireModule(who, c.Param("name")) }
	return n
}

func (s *Server) requireModule(who access.Caller, name string) (err error) {
	for _, pool := range append(s.Deploy.Control.Catalog().Users(name), name) {
		err = cmp.Or(err, who.RequirePool(pool))
	}
	return err
}

// filtered lets in a tied token, to which the handler shows only its own.
func (n need) filtered() need {
	n.tied = func(*Server, access.Caller, echo.Context) error { return nil }
	return n
}

const callerKey = "caller"

// caller gives who was let in to a route that has scopes.
func caller(c echo.Context) access.Caller { return c.Get(callerKey).(access.Caller) }

func (s *Server) guard(n need, next echo.HandlerFunc) echo.HandlerFunc {
	if len(n.scopes) == 0 {
		return next
	}
	return func(c echo.Context) error {
		who, err := s.identify(c.Request())
		if err == nil {
			err = who.Require(n.scopes...)
		}
		if err == nil && who.Tied() {
			if err = who.RequirePool("_"); n.tied != nil {
				err = n.tied(s, who, c)
			}
		}
		if err != nil {
			return err
		}
		c.Set(callerKey, who)
		return next(c)
	}
}

// agentHeaders carry a token on the registry's routes.
var agentHeaders = []string{"X-Admin-Token", "X-Device-Token", "X-Api-Key"}

// speaksRegistry reports whether a request is in the agents' protocol.
func speaksRegistry(r *http.Request) bool {
	return strings.HasPrefix(r.URL.Path, "/api/") || r.URL.Path == "/ws"
}

func (s *Server) identify(r *http.Request) (access.Caller, error) {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return s.Access.Identify(strings.TrimSpace(token))
	}
	if !speaksRegistry(r) {
		return access.Caller{}, wire.Errorf(wire.Unauthenticated, "this needs the header Authorization: Bearer TOKEN")
	}
	if i := slices.IndexFunc(agentHeaders, func(name string) bool { return r.Header.Get(name) != "" }); i >= 0 {
		return s.Access.Identify(r.Header.Get(agentHeaders[i]))
	}
	return access.Caller{}, wire.Errorf(wire.Unauthenticated, "this needs a token, in x-api-key, x-device-token or Authorization: Bearer")
}
