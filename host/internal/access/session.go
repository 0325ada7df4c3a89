package access

import (
	"errors"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// claims name their credential, so that a session ends when that is revoked.
type claims struct {
	jwt.RegisteredClaims
	Role       string `json:"role"`
	Credential string `json:"cid"`
}

const sessionRole = string(wire.ScopeAgent)

// Open gives a JWT that stands for the caller as an agent, on every node.
func (s *Service) Open(caller Caller, lifetime time.Duration) (wire.Session, error) {
	if caller.session {
		return wire.Session{}, wire.Errorf(wire.Denied, "a JWT can't renew itself; present the token that it came from")
	}
	now := s.Clock()
	registered := jwt.RegisteredClaims{Subject: caller.PeerID(), IssuedAt: jwt.NewNumericDate(now), ExpiresAt: jwt.NewNumericDate(now.Add(lifetime))}
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims{registered, sessionRole, caller.ID}).SignedString(derive(s.Secret, "session"))
	return wire.Session{Token: token, PeerID: caller.PeerID(), Role: sessionRole}, err
}

// Resume gives the caller of a JWT, who has only the agent scope.
func (s *Service) Resume(token string) (Caller, error) {
	var c claims
	_, err := jwt.ParseWithClaims(token, &c, func(*jwt.Token) (any, error) { return derive(s.Secret, "session"), nil },
		jwt.WithValidMethods([]string{jwt.SigningMethodHS256.Name}), jwt.WithExpirationRequired(), jwt.WithTimeFunc(s.Clock))
	switch {
	case errors.Is(err, jwt.ErrTokenExpired):
		return Caller{}, wire.Errorf(wire.Unauthenticated, "the JWT has expired; get another from /api/token")
	case errors.Is(err, jwt.ErrTokenSignatureInvalid):
		return Caller{}, wire.Errorf(wire.Unauthenticated, "the JWT's signature is not this cluster's")
	case err != nil:
		return Caller{}, wire.Errorf(wire.Unauthenticated, "the token is not a JWT from /api/token")
	case c.IssuedAt != nil && c.IssuedAt.After(s.Clock().Add(clock.MaxSkew)): // it would outlast its lifetime
		return Caller{}, wire.Errorf(wire.Unauthenticated,
			"the JWT was issued by a clock that was ahead of this node's; get another from /api/token")
	}
	caller, err := s.ByID(c.Credential)
	if err != nil {
		return Caller{}, err
	}
	narrowed := *caller.Credential
	narrowed.Scopes = []wire.Scope{wire.ScopeAgent}
	return Caller{&narrowed, true}, nil
}
