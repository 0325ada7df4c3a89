// Package signature signs and verifies WebAssembly modules with ed25519. The
// signatures lie in a custom section at the module's end, so they go wherever it does.
package signature

import (
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// The errors of Verify for a module that is sound, but that nobody trusted vouches for.
var (
	ErrUnsigned  = errors.New("it is unsigned")
	ErrUntrusted = errors.New("it is signed by an untrusted key")
)

var errAltered = errors.New("it was altered after it was signed")

// message has a prefix so that nothing else which a key signs can pass for a module.
func message(body []byte) []byte {
	return fmt.Appendf(nil, "meshhost module signature 1\n%x\n", sha256.Sum256(body))
}

// Sign gives the module with key's signature, and with those of other keys that still hold.
func Sign(wasm []byte, key ed25519.PrivateKey) ([]byte, error) {
	p, err := split(wasm)
	if err != nil {
		return nil, err
	}
	signed := message(p.body)
	own := entry{key.Public().(ed25519.PublicKey), ed25519.Sign(key, signed)}
	p.entries = slices.DeleteFunc(p.entries, func(e entry) bool { return !ed25519.Verify(e.key, signed, e.signature) })
	if i := slices.IndexFunc(p.entries, func(e entry) bool { return e.key.Equal(own.key) }); i >= 0 {
		p.entries[i] = own
	} else if p.entries = append(p.entries, own); len(p.entries) > maxEntries {
		return nil, fmt.Errorf("it has %d signatures, which is the limit", maxEntries)
	}
	return p.join(), nil
}

// Verify gives one of the trusted keys that has signed the module as it is.
func Verify(wasm []byte, trusted []Key) (Key, error) {
	p, err := split(wasm)
	if err != nil {
		return "", err
	}
	if len(p.entries) == 0 && !p.buried {
		return "", ErrUnsigned
	}
	signed := message(p.body)
	var strangers []string
	for _, e := range p.entries {
		if !ed25519.Verify(e.key, signed, e.signature) {
			continue
		}
		key := keyOf(e.key)
		if slices.Contains(trusted, key) {
			return key, nil
		}
		strangers = append(strangers, string(key))
	}
	if len(strangers) == 0 {
		return "", errAltered
	}
	return "", fmt.Errorf("%w (%s)", ErrUntrusted, strings.Join(strangers, ", "))
}
