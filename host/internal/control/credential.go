package control

import (
	"context"
	"errors"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// MaxCredentials bounds tokens and paired devices together.
const MaxCredentials = 20_000

// Credential is a token, of which only the hash is kept.
type Credential struct {
	wire.Token
	Hash []byte `json:"hash"`
	// Device is set for one that came by pairing.
	Device *wire.Pairing `json:"device,omitempty"`
	// Sealed is a device's token, encrypted, until an admin has decided on it.
	Sealed   []byte `json:"sealed,omitempty"`
	Revision uint64 `json:"revision"`
}

// credentialChange holds only if the credential is still at Revision, which is 0 for none.
type credentialChange struct {
	ID       string      `json:"id"`
	Revision uint64      `json:"revision"`
	Next     *Credential `json:"next"`
}

// EditCredential replaces a credential with what edit makes of a copy of it. Nil stands for none.
func (g Group) EditCredential(ctx context.Context, id string, edit func(*Credential) (*Credential, error)) error {
	for {
		if err := g.Barrier(ctx); err != nil {
			return err
		}
		change := credentialChange{ID: id}
		if old := g.Catalog().Credentials[id]; old != nil {
			change.Revision, change.Next = old.Revision, new(*old)
		}
		var err error
		if change.Next, err = edit(change.Next); err == nil {
			_, err = g.proposeJSON(ctx, commandCredential, change)
		}
		if !errors.Is(err, ErrOvertaken) {
			return err
		}
	}
}

func (m *Machine) applyCredential(batch *store.Batch, change credentialChange) (any, error) {
	next := *m.Catalog()
	switch old := next.Credentials[change.ID]; {
	case old == nil && change.Revision != 0, old != nil && old.Revision != change.Revision:
		return ErrOvertaken, nil
	case old == nil && len(next.Credentials) >= MaxCredentials:
		return wire.Errorf(wire.TooLarge, "there are %d tokens and pairings, which is the limit", MaxCredentials), nil
	case change.Next != nil:
		change.Next.Revision = change.Revision + 1
	}
	changed := map[string]*Credential{change.ID: change.Next}
	next.Credentials = patched(next.Credentials, changed)
	m.publish(&next)
	return nil, storeRecords(batch, credentialPrefix, changed)
}
