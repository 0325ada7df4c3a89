package api

import (
	"net/http"
	"net/url"
	"strconv"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// rawBytes keeps a browser from taking a plugin's reply for a page.
var rawBytes = []string{"application/octet-stream"}

func (s *Server) call(c echo.Context) error {
	r := c.Request()
	p, err := s.Deploy.Pools.Pool(c.Param("name"))
	if err != nil || !p.Public() {
		// The token comes first, so that strangers don't learn which pools exist.
		if denied := s.authenticate(r); denied != nil {
			return denied
		}
	}
	if err != nil {
		return err
	}
	call := pool.Call{Method: c.Param("method"), ID: r.Header.Get(wire.HeaderIdempotencyKey)}
	if r.URL.RawPath != "" { // then Echo's parameters are still escaped
		if call.Method, err = url.PathUnescape(call.Method); err != nil {
			return wire.Errorf(wire.Invalid, "the method's name is malformed: %v", err)
		}
	}
	if call.Key, err = callKey(r.URL.RawQuery); err != nil {
		return err
	}
	return s.withBody(c, "the body", s.MaxBody, func(body []byte) error {
		call.Input = body
		answer, err := p.Call(r.Context(), call)
		w := c.Response()
		header := w.Header()
		header[wire.HeaderNode] = s.node
		header[wire.HeaderContainer] = []string{strconv.Itoa(answer.Container)}
		if err != nil {
			return err
		}
		if answer.Replayed {
			header.Set(wire.HeaderReplayed, "true")
		}
		header["Content-Type"] = rawBytes
		w.WriteHeader(http.StatusOK)
		_, err = w.Write(answer.Output)
		return err
	})
}

// callKey refuses any query that leaves doubt about the key, since a call with
// the wrong key would change the wrong state.
func callKey(rawQuery string) (string, error) {
	query, err := url.ParseQuery(rawQuery)
	switch {
	case err != nil:
		return "", wire.Errorf(wire.Invalid, "the query is malformed (%v); percent-encode the key", err)
	case len(query["key"]) > 1:
		return "", wire.Errorf(wire.Invalid, "the query gives key %d times", len(query["key"]))
	case query.Get("to") != "":
		return "", wire.Errorf(wire.Invalid, "this release routes calls by ?key= only, not by ?to=")
	}
	return query.Get("key"), nil
}
