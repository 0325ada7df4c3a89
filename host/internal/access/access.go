// Package access tells who presents a token, and what they may do. Tokens are kept
// hashed in the control group, so a check reads only this node's memory.
package access

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Caller is whoever presented a credential.
type Caller struct {
	*control.Credential
	session bool // it came by a JWT
}

// rootID is the id of the node's own admin token, which is not in the catalog.
const rootID = "admin"

var root = Caller{Credential: &control.Credential{Token: wire.Token{ID: rootID, TokenSpec: wire.TokenSpec{Name: rootID, Scopes: []wire.Scope{wire.ScopeAdmin}}}}}

// Has reports whether the caller has a scope, or one that includes it.
func (c Caller) Has(scope wire.Scope) bool {
	return slices.ContainsFunc(c.Scopes, func(own wire.Scope) bool {
		return own == scope || own == wire.ScopeAdmin || own == wire.ScopeDeploy && scope == wire.ScopeRead
	})
}

// Tied reports whether the caller is limited to some pools.
func (c Caller) Tied() bool { return len(c.Pools) > 0 }

// Reaches reports whether a pool is among the caller's.
func (c Caller) Reaches(pool string) bool {
	return !c.Tied() || !control.IsSystem(pool) && slices.ContainsFunc(c.Pools, func(pattern string) bool { return wire.Matches(pattern, pool) })
}

// Require refuses a caller that has none of the scopes.
func (c Caller) Require(scopes ...wire.Scope) error {
	if slices.ContainsFunc(scopes, c.Has) {
		return nil
	}
	return wire.Errorf(wire.Denied, "this needs the scope %s, and the token %s has only %v", scopes[0], c.Name, c.Scopes)
}

// RequirePool refuses a caller that is tied to other pools.
func (c Caller) RequirePool(pool string) error {
	if c.Reaches(pool) {
		return nil
	}
	return wire.Errorf(wire.Denied, "the token %s is only for the pools %s", c.Name, strings.Join(c.Pools, ", "))
}

// PeerID is the caller's name in signaling.
func (c Caller) PeerID() string {
	if c.Device != nil {
		return c.Device.PeerID
	}
	return c.Name
}

// Config is what a Service stands on.
type Config struct {
	Control control.Group
	// Token is the node's admin token, and Secret the cluster's, from which keys are derived.
	Token, Secret string
	// Spread returns once every node that answers has applied what is committed.
	Spread func(context.Context)
	// Clock is the time of day by which tokens and sessions expire.
	Clock func() time.Time
}

// Service checks and manages the cluster's tokens.
type Service struct {
	Config
	rootHash [sha256.Size]byte
	devices  atomic.Pointer[deviceIndex]
}

// New makes a Service.
func New(config Config) *Service {
	return &Service{Config: config, rootHash: sha256.Sum256([]byte(config.Token))}
}

func derive(key, purpose string) []byte {
	mac := hmac.New(sha256.New, []byte(key))
	mac.Write([]byte("meshhost " + purpose))
	return mac.Sum(nil)
}

// idOf names a credential by the start of its hash.
func idOf(hash []byte) string { return hex.EncodeToString(hash[:8]) }

var errUnknown = wire.Errorf(wire.Unauthenticated, "the token is not this cluster's, or was revoked")

// Identify gives the caller that holds a token or a session's JWT.
func (s *Service) Identify(token string) (Caller, error) {
	hash := sha256.Sum256([]byte(token))
	if subtle.ConstantTimeCompare(hash[:], s.rootHash[:]) == 1 {
		return root, nil
	}
	if strings.Count(token, ".") == 2 {
		return s.Resume(token)
	}
	caller, err := s.ByID(idOf(hash[:]))
	if err == nil && subtle.ConstantTimeCompare(hash[:], caller.Hash) != 1 {
		return Caller{}, errUnknown
	}
	return caller, err
}

// ByID gives the holder of a credential, if that is still good.
func (s *Service) ByID(id string) (Caller, error) {
	switch c := s.Control.Catalog().Credentials[id]; {
	case id == rootID:
		return root, nil
	case c == nil || c.Device != nil && c.Device.Status != wire.PairingApproved:
		return Caller{}, errUnknown
	case c.TTL > 0 && s.Clock().Sub(c.Created) > time.Duration(c.TTL):
		return Caller{}, wire.Errorf(wire.Unauthenticated, "the token %s has expired", c.Name)
	default:
		return Caller{Credential: c}, nil
	}
}

// edit changes a credential on every node that answers before it returns.
func (s *Service) edit(ctx context.Context, id string, edit func(*control.Credential) (*control.Credential, error)) error {
	err := s.Control.EditCredential(ctx, id, edit)
	if err == nil {
		s.Spread(ctx)
	}
	return err
}
