package deploy

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
	"github.com/meshhost/meshhost/internal/signature"
)

// Trust lists the trusted keys.
func (s *Service) Trust() wire.Trust { return describeTrust(s.Control.Catalog()) }

func describeTrust(c *control.Catalog) wire.Trust {
	keys := make([]string, len(c.Trusted))
	for i, key := range c.Trusted {
		keys[i] = string(key)
	}
	return wire.Trust{Keys: keys}
}

// PutTrust replaces the trusted keys. Pools go on with what they run.
func (s *Service) PutTrust(ctx context.Context, trust wire.Trust) (wire.Trust, error) {
	if trust.Keys == nil {
		return wire.Trust{}, wire.Errorf(wire.Invalid, `keys is missing; send {"keys": []} to admit every module`)
	}
	var keys []signature.Key
	for i, text := range trust.Keys {
		key, err := signature.ParsePublic(text)
		if err != nil {
			return wire.Trust{}, wire.Errorf(wire.Invalid, "key number %d: %v", i+1, err)
		}
		if !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	catalog, err := s.change(ctx, func(c *control.Catalog) (edit, error) {
		if trust.Previous != nil && !slices.Equal(trust.Previous, describeTrust(c).Keys) {
			return edit{}, wire.Errorf(wire.Conflict, "the trusted keys have changed since they were read; try again")
		}
		change, err := c.SetTrust(keys)
		return edit{Change: change}, err
	})
	if err != nil {
		return wire.Trust{}, err
	}
	return describeTrust(catalog), nil
}

// admitUpload keeps an untrusted upload from the compiler.
func (s *Service) admitUpload(ctx context.Context, wasm []byte) error {
	if err := s.Control.Barrier(ctx); err != nil {
		return err
	}
	return admit(s.Control.Catalog(), "the module", wasm)
}

// admitChange checks each version that a change brings into use. A change commits only on
// the revision that it was planned on, so the keys can't change in between.
func (s *Service) admitChange(before, after *control.Catalog, e edit) (err error) {
	if len(after.Trusted) == 0 {
		return nil
	}
	for code := range newlyUsed(before, after) {
		wasm := e.wasm
		if code.Digest != e.digest {
			if wasm, err = s.Control.Blob(code.Digest); err != nil {
				return err
			}
		}
		if err := admit(after, "module "+code.String(), wasm); err != nil {
			return err
		}
	}
	return nil
}

// newlyUsed gives the uploaded versions that become a module's current one, or a pool's code or placer.
func newlyUsed(before, after *control.Catalog) map[control.Code]bool {
	used := map[control.Code]bool{}
	for name := range after.Modules {
		old, _ := before.Resolve(name) // a new module had none
		if code, err := after.Resolve(name); err == nil && code != old {
			used[code] = true
		}
	}
	for name, record := range after.Pools {
		old, code, placer := before.Pools[name], after.CodeOf(record), after.PlacerOf(record)
		if old == nil || before.CodeOf(old) != code {
			used[code] = true
		}
		if placer != code && (old == nil || before.PlacerOf(old) != placer) {
			used[placer] = true
		}
	}
	maps.DeleteFunc(used, func(code control.Code, _ bool) bool { return code.Version == 0 }) // part of the binary
	return used
}

func admit(c *control.Catalog, what string, wasm []byte) error {
	if len(c.Trusted) == 0 {
		return nil
	}
	switch _, err := signature.Verify(wasm, c.Trusted); {
	case errors.Is(err, signature.ErrUnsigned), errors.Is(err, signature.ErrUntrusted):
		return wire.Errorf(wire.Denied, "%s is refused: %v; this cluster takes only what `meshhost module sign` has signed with a trusted key", what, err)
	case err != nil:
		return wire.Errorf(wire.BadModule, "%s is refused: %v", what, err)
	}
	return nil
}
