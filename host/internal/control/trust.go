package control

import (
	"github.com/meshhost/meshhost/host/internal/wire"
	"github.com/meshhost/meshhost/internal/signature"
)

// maxTrustedKeys is small because every Change carries them.
const maxTrustedKeys = 64

// SetTrust plans a new list of trusted keys.
func (c *Catalog) SetTrust(keys []signature.Key) (Change, error) {
	if len(keys) > maxTrustedKeys {
		return Change{}, wire.Errorf(wire.TooLarge, "there are %d keys; the limit is %d", len(keys), maxTrustedKeys)
	}
	change := c.nextChange()
	change.Trusted = keys
	return change, nil
}
