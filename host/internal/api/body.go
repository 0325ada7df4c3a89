package api

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// bodyBudget bounds the large request bodies that are in memory at once. It is shared among
	// the pools that calls are for, and the tokens that make any other requests.
	bodyBudget = 512 << 20
	// smallBody is the most that is read without a share of the budget.
	smallBody = 16 << 10
)

// bodyUser is whose share of the budget a body counts towards. It reads well in an error.
type bodyUser string

func poolUser(name string) bodyUser { return bodyUser("pool " + name) }

// callerUser takes the zero Caller for one that has shown no token.
func callerUser(who access.Caller) bodyUser {
	if who.Credential == nil {
		return "the public"
	}
	return bodyUser("the token " + who.Name)
}

func (s *Server) reserveBody(user bodyUser, size int64) error {
	if s.bodies.TryTake(string(user), size) {
		return nil
	}
	return wire.Errorf(wire.Overloaded, "%s has its share of the %s of request bodies that the node holds; try again shortly",
		user, wire.Size(bodyBudget))
}

// limitBodyTime keeps a sender that stalls from holding its share for good.
func (s *Server) limitBodyTime(w http.ResponseWriter) {
	// An embedder's ResponseWriter may have no deadlines.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(s.BodyTimeout))
}

// withBody reads the request's body, and passes it to use. The limit holds before and after decompression.
func (s *Server) withBody(c echo.Context, what string, limit int64, use func([]byte) error) error {
	who, _ := c.Get(callerKey).(access.Caller) // an open route has none
	return s.withBodyFor(c, callerUser(who), what, limit, use)
}

// withBodyFor is withBody for a body that does not count as its caller's.
func (s *Server) withBodyFor(c echo.Context, user bodyUser, what string, limit int64, use func([]byte) error) error {
	gzipped, err := isGzipped(c)
	if err != nil {
		return err
	}
	r := c.Request()
	size := r.ContentLength
	if size > limit {
		return wire.Errorf(wire.TooLarge, "%s has %d bytes; the limit is %s", what, size, wire.Size(limit))
	}
	if size < 0 || size > smallBody {
		share := size
		if size < 0 {
			share = limit
		}
		if err := s.reserveBody(user, share); err != nil {
			return err
		}
		defer s.bodies.Release(string(user), share)
		s.limitBodyTime(c.Response().Writer)
	}
	var body []byte
	if size < 0 {
		body, err = io.ReadAll(http.MaxBytesReader(c.Response().Writer, r.Body, limit))
	} else if size > 0 {
		body = make([]byte, size)
		_, err = io.ReadFull(r.Body, body)
	}
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return wire.Errorf(wire.TooLarge, "%s is over the limit of %s", what, wire.Size(limit))
	} else if err != nil {
		return wire.Errorf(wire.Invalid, "%s did not arrive whole: %v", what, err)
	}
	if gzipped && len(body) > 0 {
		return s.withExpanded(user, what, limit, body, use)
	}
	return use(body)
}

// withJSON is withBody for JSON. Only the agents' protocol lets unknown fields pass.
func withJSON[T any](s *Server, c echo.Context, limit int64, use func(T) error) error {
	return s.withBody(c, "the body", limit, func(text []byte) error {
		var value T
		if err := document.DecodeJSON(text, &value, !speaksRegistry(c.Request())); err != nil {
			return err
		}
		return use(value)
	})
}

// reply sends value as JSON, unless err is set.
func reply(c echo.Context, value any, err error) error {
	if err == nil {
		writeJSON(c.Response(), http.StatusOK, value)
	}
	return err
}

func replySecret(c echo.Context, value any, err error) error {
	c.Response().Header().Set("Cache-Control", "no-store")
	return reply(c, value, err)
}

func noContent(c echo.Context, err error) error {
	if err != nil {
		return err
	}
	return c.NoContent(http.StatusNoContent)
}

// statusError is an error for which HTTP has a more exact status than that of its code.
type statusError struct {
	error
	status int
}

func (e statusError) Unwrap() error { return e.error }

func writeError(w http.ResponseWriter, r *http.Request, err error) {
	body := wire.AsError(err)
	if deferLiveReader(w, r, body) {
		return
	}
	status := body.Code.Status()
	if exact, found := errors.AsType[statusError](err); found {
		status = exact.status
	}
	switch body.Code {
	case wire.Overloaded:
		w.Header().Set("Retry-After", "1")
	case wire.Unauthenticated:
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	if speaksRegistry(r) {
		writeJSON(w, status, wire.PlainError{Error: body.Message})
		return
	}
	writeJSON(w, status, wire.ErrorBody{Error: body})
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // fails only if the client has gone
}
