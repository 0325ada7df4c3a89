package access

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const maxTokenPools = 64

var scopes = []wire.Scope{wire.ScopeAdmin, wire.ScopeDeploy, wire.ScopeCall, wire.ScopeRead, wire.ScopeAgent}

func checkSpec(spec wire.TokenSpec) error {
	switch {
	case len(spec.Scopes) == 0 || len(spec.Scopes) > len(scopes) || slices.ContainsFunc(spec.Scopes, func(s wire.Scope) bool { return !slices.Contains(scopes, s) }):
		return wire.Errorf(wire.Invalid, "scopes must list some of %v", scopes)
	case len(spec.Pools) > 0 && (slices.Contains(spec.Scopes, wire.ScopeAdmin) || slices.Contains(spec.Scopes, wire.ScopeAgent)):
		return wire.Errorf(wire.Invalid, "the scopes admin and agent are for the whole cluster, and can't be tied to pools")
	case len(spec.Pools) > maxTokenPools:
		return wire.Errorf(wire.TooLarge, "pools has %d entries; the limit is %d", len(spec.Pools), maxTokenPools)
	}
	for _, pattern := range spec.Pools {
		if err := wire.CheckName("pool", strings.TrimSuffix(pattern, "*")); err != nil && pattern != "*" {
			return err
		}
	}
	return wire.CheckName("token", spec.Name)
}

// Create makes a token, and gives it with its secret.
func (s *Service) Create(ctx context.Context, spec wire.TokenSpec) (wire.Token, error) {
	if err := checkSpec(spec); err != nil {
		return wire.Token{}, err
	}
	secret := "mh_" + rand.Text()
	hash := sha256.Sum256([]byte(secret))
	token := wire.Token{ID: idOf(hash[:]), TokenSpec: spec, Created: s.Clock().UTC()}
	err := s.edit(ctx, token.ID, func(*control.Credential) (*control.Credential, error) {
		if _, taken := s.find(spec.Name); taken || spec.Name == rootID || s.Devices(spec.Name) != nil {
			return nil, wire.Errorf(wire.Conflict, "the name %s is taken; choose another, or revoke that token first", spec.Name)
		}
		return &control.Credential{Token: token, Hash: hash[:]}, nil
	})
	token.Secret = secret
	return token, err
}

// Tokens lists those that Create made, oldest first.
func (s *Service) Tokens() []wire.Token {
	tokens := []wire.Token{}
	for _, c := range s.Control.Catalog().Credentials {
		if c.Device == nil {
			tokens = append(tokens, c.Token)
		}
	}
	slices.SortFunc(tokens, func(a, b wire.Token) int { return a.Created.Compare(b.Created) })
	return tokens
}

func (s *Service) find(nameOrID string) (id string, found bool) {
	for _, token := range s.Tokens() {
		if token.ID == nameOrID || token.Name == nameOrID {
			return token.ID, true
		}
	}
	return "", false
}

// Revoke ends a token, by name or id, with its sessions.
func (s *Service) Revoke(ctx context.Context, nameOrID string) error {
	if err := s.Control.Barrier(ctx); err != nil {
		return err
	}
	id, found := s.find(nameOrID)
	if !found {
		return wire.Errorf(wire.NotFound, "there is no token %.80q", nameOrID)
	}
	return s.edit(ctx, id, func(*control.Credential) (*control.Credential, error) { return nil, nil })
}
