package access

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A device's token is derived from its pairing secret, so the device can collect it
// as often as it needs to, and no node ever stores it readably.
const deviceTokenSize = 16

func deviceKey(secret string) []byte { return derive(secret, "device")[:deviceTokenSize] }

func deviceToken(key []byte) (token string, hash []byte) {
	token = "dt_" + hex.EncodeToString(key)
	sum := sha256.Sum256([]byte(token))
	return token, sum[:]
}

// seal encrypts a key for the admin who will approve it, and decrypts it again.
func (s *Service) seal(id string, key []byte) []byte {
	sealed := make([]byte, deviceTokenSize)
	subtle.XORBytes(sealed, key, derive(s.Secret, "seal "+id))
	return sealed
}

// Enrol records a device that awaits approval, and gives its entry with its pairing secret.
func (s *Service) Enrol(ctx context.Context, name string) (wire.Pairing, error) {
	secret, now := "ps_"+rand.Text(), s.Clock().UTC()
	_, hash := deviceToken(deviceKey(secret))
	id := idOf(hash)
	entry := wire.Pairing{ID: id, AgentName: name, PeerID: "agent-" + id, Status: wire.PairingPending, CreatedAt: wire.Seconds(now), UpdatedAt: wire.Seconds(now)}
	err := s.edit(ctx, id, func(*control.Credential) (*control.Credential, error) {
		token := wire.Token{ID: id, Created: now, TokenSpec: wire.TokenSpec{Name: entry.PeerID, Scopes: []wire.Scope{wire.ScopeAgent}}}
		return &control.Credential{Token: token, Hash: hash, Device: new(entry), Sealed: s.seal(id, deviceKey(secret))}, nil
	})
	entry.Secret = secret
	return entry, err
}

var errNoPairing = wire.Errorf(wire.NotFound, "not found")

// Collect gives a device its entry, with its token if it is approved.
func (s *Service) Collect(id, secret string) (wire.Pairing, error) {
	c := s.Control.Catalog().Credentials[id]
	if c == nil || c.Device == nil {
		return wire.Pairing{}, errNoPairing
	}
	token, hash := deviceToken(deviceKey(secret))
	if subtle.ConstantTimeCompare(hash, c.Hash) != 1 {
		return wire.Pairing{}, wire.Errorf(wire.Unauthenticated, "x-pairing-secret is missing, or is not this pairing's")
	}
	entry := *c.Device
	if entry.Status == wire.PairingApproved {
		entry.DeviceToken = token
	}
	return entry, nil
}

// Decide approves or rejects a pending device, or revokes an approved one.
func (s *Service) Decide(ctx context.Context, id string, to wire.PairingStatus) (entry wire.Pairing, err error) {
	from := wire.PairingPending
	if to == wire.PairingRevoked {
		from = wire.PairingApproved
	}
	err = s.edit(ctx, id, func(c *control.Credential) (*control.Credential, error) {
		if c == nil || c.Device == nil {
			return nil, errNoPairing
		} else if c.Device.Status != from {
			return nil, wire.Errorf(wire.Conflict, "the pairing is %s, and only one that is %s can be %s", c.Device.Status, from, to)
		}
		entry = *c.Device
		entry.Status, entry.UpdatedAt = to, wire.Seconds(s.Clock())
		if c.Device = new(entry); to == wire.PairingApproved {
			entry.DeviceToken, _ = deviceToken(s.seal(id, c.Sealed))
		}
		c.Sealed = nil
		return c, nil
	})
	return entry, err
}

// Pairings lists the entries of a status, or all for "", oldest first.
func (s *Service) Pairings(status wire.PairingStatus) []wire.Pairing {
	entries := []wire.Pairing{}
	for _, c := range s.Control.Catalog().Credentials {
		if c.Device != nil && (status == "" || c.Device.Status == status) {
			entries = append(entries, *c.Device)
		}
	}
	slices.SortFunc(entries, func(a, b wire.Pairing) int { return cmp.Compare(a.CreatedAt, b.CreatedAt) })
	return entries
}

// Forget removes the entries that are not approved and whose last change is old.
func (s *Service) Forget(ctx context.Context, old func(changed time.Time) bool) (err error) {
	due := func(entry *wire.Pairing) bool {
		return entry.Status != wire.PairingApproved && old(wire.FromSeconds(entry.UpdatedAt))
	}
	for _, entry := range s.Pairings("") {
		if err == nil && due(&entry) {
			err = s.Control.EditCredential(ctx, entry.ID, func(c *control.Credential) (*control.Credential, error) {
				if c == nil || due(c.Device) {
					return nil, nil
				}
				return c, nil
			})
		}
	}
	return err
}

type deviceIndex struct {
	of     *control.Catalog
	byName map[string][]string
}

// Devices gives the ids of the approved devices that have a name as their own or as their peer id.
func (s *Service) Devices(name string) []string {
	index, catalog := s.devices.Load(), s.Control.Catalog()
	if index == nil || index.of != catalog {
		index = &deviceIndex{catalog, map[string][]string{}}
		for id, c := range catalog.Credentials {
			if d := c.Device; d != nil && d.Status == wire.PairingApproved {
				index.byName[d.AgentName], index.byName[d.PeerID] = append(index.byName[d.AgentName], id), append(index.byName[d.PeerID], id)
			}
		}
		s.devices.Store(index)
	}
	return index.byName[name]
}
