package api

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/tracecontext"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// rawBytes keeps a browser from taking a plugin's reply for a page.
var rawBytes = []string{"application/octet-stream"}

// callable gives a pool that the request may call.
func (s *Server) callable(r *http.Request, name string) (*pool.Pool, error) {
	if p, err := s.Deploy.Pools.Pool(name); err == nil && p.Public() {
		return p, nil
	}
	// The token comes first, so that strangers don't learn which pools exist.
	who, err := s.identify(r)
	if err == nil {
		err = cmp.Or(who.Require(wire.ScopeCall), who.RequirePool(name))
	}
	if err != nil {
		return nil, err
	} else if control.IsSystem(name) {
		return nil, control.NoPool(name)
	}
	return s.Deploy.Pools.FindPool(r.Context(), name)
}

// traceOf gives a request's trace context, if this node traces.
func (s *Server) traceOf(r *http.Request) string {
	if s.Router.Tracer == nil {
		return ""
	}
	return tracecontext.FromHeader(r.Header)
}

// checkArgs refuses calls if one has arguments, and some node would not take them.
func (s *Server) checkArgs(ctx context.Context, calls ...pool.Call) error {
	for _, call := range calls {
		if len(call.Args) > 0 {
			return s.Deploy.CheckCallArgs(ctx)
		}
	}
	return nil
}

func (s *Server) call(c echo.Context) error {
	r := c.Request()
	p, err := s.callable(r, c.Param("name"))
	if err != nil {
		return err
	}
	call := pool.Call{Method: c.Param("method"), ID: r.Header.Get(wire.HeaderIdempotencyKey), Trace: s.traceOf(r)}
	var to route.To
	if call.Key, to, call.Args, err = callQuery(r.URL.RawQuery); err != nil {
		return err
	}
	if err := s.checkArgs(r.Context(), call); err != nil {
		return err
	}
	err = s.withBodyFor(c, poolUser(p.Name()), "the body", s.MaxBody, func(body []byte) error {
		call.Input = body
		answer, err := s.Router.Call(r.Context(), p, to, call)
		defer answer.Release()
		w := c.Response()
		header := w.Header()
		if header[wire.HeaderNode] = s.node; answer.Node != s.Router.Node && answer.Node != 0 {
			header[wire.HeaderNode] = []string{strconv.FormatUint(answer.Node, 10)}
		}
		if answer.Node != 0 && !answer.FanOut {
			header[wire.HeaderContainer] = []string{strconv.Itoa(answer.Container)}
		}
		if len(call.Args) > 0 {
			header.Set(wire.HeaderArguments, strconv.Itoa(len(call.Args)))
		}
		if err != nil {
			return err
		}
		if answer.Results != nil {
			header.Set(wire.HeaderFanOut, "results")
			return reply(c, describeResults(answer.Results), nil)
		}
		if answer.Replayed {
			header.Set(wire.HeaderReplayed, "true")
		}
		header["Content-Type"] = rawBytes
		w.WriteHeader(http.StatusOK)
		_, err = w.Write(answer.Output)
		return err
	})
	return s.refusals.pace(s.draining, r, c.Response().Header(), p.Name(), err)
}

func describeResults(replies []abi.Reply) wire.FanOut {
	results := make([]wire.Result, len(replies))
	for i, r := range replies {
		switch results[i] = (wire.Result{Container: int(r.Container), Node: uint64(r.Node)}); {
		case r.ErrorCode != "":
			results[i].Error = &wire.Error{Code: wire.Code(r.ErrorCode), Message: r.ErrorMessage}
		case utf8.Valid(r.Output):
			results[i].Output = new(string(r.Output))
		default:
			results[i].OutputBase64 = r.Output
		}
	}
	return wire.FanOut{Results: results}
}

// callQuery refuses any query that leaves doubt about where the call goes, since
// it would change the wrong state.
func callQuery(rawQuery string) (key string, to route.To, args []string, err error) {
	if key, found := strings.CutPrefix(rawQuery, "key="); found && !strings.ContainsAny(key, "&;%+") { // most calls
		return key, to, nil, nil
	}
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return "", to, nil, wire.Errorf(wire.Invalid,
			"the query is malformed (%v); percent-encode the key and each arg", err)
	}
	for _, name := range [...]string{"key", "to"} {
		if len(query[name]) > 1 {
			return "", to, nil, wire.Errorf(wire.Invalid, "the query gives %s %d times", name, len(query[name]))
		}
	}
	to, err = route.Parse(query.Get("to"))
	return query.Get("key"), to, query["arg"], err
}
