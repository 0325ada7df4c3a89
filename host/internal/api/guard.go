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
	anyone   = need{}
	admin    = scope(wire.ScopeAdmin)
	deploys  = scope(wire.ScopeDeploy)
	calls    = scope(wire.ScopeCall)
	reads    = scope(wire.ScopeRead)
	anyToken = scope(wire.ScopeRead, wire.ScopeCall, wire.ScopeAgent).filtered()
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

// The keys under which a request's context has its caller, and what a handler adds to its audit entry.
const callerKey, detailKey = "caller", "detail"

// caller gives who was let in to a route that has scopes.
func caller(c echo.Context) access.Caller { return c.Get(callerKey).(access.Caller) }

// admit gives the caller, if it meets a need. c is nil for gRPC.
func (s *Server) admit(n need, r *http.Request, c echo.Context) (access.Caller, error) {
	who, err := s.identify(r)
	if err == nil {
		err = who.Require(n.scopes...)
	}
	if err == nil && who.Tied() {
		if err = who.RequirePool("_"); n.tied != nil {
			err = n.tied(s, who, c)
		}
	}
	return who, err
}

func (s *Server) beginAudit(who access.Caller, r *http.Request) func(detail string, err error) {
	return s.Audit.Begin(who.Name, r.RemoteAddr, r.Method+" "+r.URL.RequestURI())
}

// guard checks a route's callers, and has the trail record changes that only admins and deployers may make.
func (s *Server) guard(e endpoint) echo.HandlerFunc {
	if len(e.need.scopes) == 0 {
		return e.handle
	}
	method, _ := e.route()
	audited := method != http.MethodGet && (e.need.scopes[0] == wire.ScopeAdmin || e.need.scopes[0] == wire.ScopeDeploy)
	return func(c echo.Context) error {
		who, err := s.admit(e.need, c.Request(), c)
		if err != nil {
			return err
		}
		if c.Set(callerKey, who); !audited {
			return e.handle(c)
		}
		finish := s.beginAudit(who, c.Request())
		err = e.handle(c)
		detail, _ := c.Get(detailKey).(string)
		finish(detail, err)
		return err
	}
}

// agentHeaders carry a token on the registry's routes.
var agentHeaders = []string{"X-Admin-Token", "X-Device-Token", "X-Api-Key"}

// speaksRegistry reports whether a request is in the agents' protocol.
func speaksRegistry(r *http.Request) bool { return inRegistry(r.URL.Path) }

func inRegistry(path string) bool { return strings.HasPrefix(path, "/api/") || path == "/ws" }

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
