// Package grant turns a pool's allow into what its instances may reach.
package grant

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/internal/limits"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// maxEntries bounds each kind of grant, and maxSize their text together.
	maxEntries = 256
	maxSize    = 256 << 10
	// minLineSize is the shortest line of a secret that is hidden by itself too.
	minLineSize = 8
)

// Set is a pool's grants on this node.
type Set struct {
	sandbox.Grants
	fetcher *fetcher
	hider   *strings.Replacer // nil without secrets
}

// New opens the grants of a spec that passed Check. roots are the folders that this node offers.
func New(pool string, spec wire.PoolSpec, roots []string) *Set {
	allow := spec.Allow
	s := &Set{Grants: sandbox.Grants{Args: append([]string{pool}, spec.Args...), Secrets: allow.Secrets}}
	s.Scratch = sandbox.Scratch{Name: allow.Scratch.Folder(), Size: int64(allow.Scratch.Size)}
	for _, key := range slices.Sorted(maps.Keys(allow.Env)) {
		s.Environment = append(s.Environment, key+"="+allow.Env[key])
	}
	for _, name := range slices.Sorted(maps.Keys(allow.Folders)) {
		granted := folder(path.Clean(name), allow.Folders[name], roots)
		granted.Reserve = func() error { return limits.Plugins.TakeFor(pool, 1) }
		granted.Release = func() { limits.Plugins.ReleaseFor(pool, 1) }
		s.Folders = append(s.Folders, granted)
	}
	if rules, _ := parseRules(allow.HTTP); len(rules) > 0 {
		s.fetcher = newFetcher(pool, rules)
		s.Fetch = s.fetcher.fetch
	}
	var hidden, pairs []string
	for _, secret := range allow.Secrets {
		// Printed output reaches the log a line at a time.
		for line := range strings.Lines(secret) {
			if line = strings.TrimSpace(line); len(line) >= minLineSize || line == strings.TrimSpace(secret) {
				hidden = append(hidden, line)
			}
		}
		hidden = append(hidden, secret)
	}
	slices.SortFunc(hidden, func(a, b string) int { return len(b) - len(a) }) // one may contain another
	for _, text := range hidden {
		if text != "" {
			pairs = append(pairs, text, wire.HiddenSecret)
		}
	}
	if pairs != nil {
		// An error may quote text that has been hidden already, and a short secret may be a part of the mask.
		pairs = append(pairs, wire.HiddenSecret, wire.HiddenSecret)
		s.hider = strings.NewReplacer(pairs...)
		s.HideSecrets = s.hider.Replace
	}
	return s
}

// Close ends idle connections.
func (s *Set) Close() {
	if s.fetcher != nil {
		s.fetcher.client.CloseIdleConnections()
	}
}

// Hide takes the secrets out of a guest's text.
func (s *Set) Hide(text string) string {
	if s.hider == nil {
		return text
	}
	return s.hider.Replace(text)
}

// HideIn takes the secrets out of an error.
func (s *Set) HideIn(err error) error {
	if err == nil || s.hider == nil {
		return err
	}
	return wire.Errorf(wire.CodeOf(err), "%s", s.Hide(err.Error()))
}

// Masked gives allow as descriptions show it.
func Masked(allow wire.Allow) wire.Allow {
	allow.Secrets = maps.Clone(allow.Secrets)
	for name := range allow.Secrets {
		allow.Secrets[name] = wire.HiddenSecret
	}
	return allow
}

// Unmasked puts back the values of old wherever allow has the mask, so that a pool
// can be fetched, edited and sent back.
func Unmasked(allow, old wire.Allow) (wire.Allow, error) {
	allow.Secrets = maps.Clone(allow.Secrets)
	for name, value := range allow.Secrets {
		if kept, has := old.Secrets[name]; value == wire.HiddenSecret && !has {
			return allow, wire.Errorf(wire.Invalid, "the secret %.80q is %s, and the pool has no value for it to keep", name, value)
		} else if value == wire.HiddenSecret {
			allow.Secrets[name] = kept
		}
	}
	return allow, nil
}

// Check refuses a spec's grants if they are malformed, or if this node can't honour them.
func Check(spec wire.PoolSpec, roots []string) error {
	allow := spec.Allow
	size := len(strings.Join(slices.Concat(allow.HTTP, allow.Send, allow.Publish), ""))
	for _, pairs := range []map[string]string{allow.Folders, allow.Env, allow.Secrets} {
		for key, value := range pairs {
			size += len(key) + len(value)
		}
	}
	if size > maxSize || max(len(allow.HTTP), len(allow.Folders), len(allow.Env), len(allow.Secrets), len(allow.Send), len(allow.Publish), len(spec.Subscribe)) > maxEntries {
		return wire.Errorf(wire.TooLarge, "subscribe and each kind of allow may have %d entries, and allow %s in all", maxEntries, wire.Size(maxSize))
	}
	for key, value := range allow.Env {
		if key == "" || strings.ContainsAny(key, "=\x00") || strings.Contains(value, "\x00") {
			return wire.Errorf(wire.Invalid, "allow.env has %.80q; a name can't be empty or hold =, and nothing can hold a zero byte", key)
		}
	}
	for name := range allow.Secrets {
		if _, clash := spec.Config[name]; clash {
			return wire.Errorf(wire.Invalid, "%.80q is both in config and in allow.secrets; plugins read both by the same names", name)
		}
	}
	for _, pattern := range allow.Send {
		if err := wire.CheckName("pool", strings.TrimSuffix(pattern, "*")); err != nil && pattern != "*" {
			return fmt.Errorf("allow.send: %w", err)
		}
	}
	if err := wire.CheckArgs(spec.Args); err != nil {
		return fmt.Errorf("args: %w", err)
	}
	if err := checkScratch(spec); err != nil {
		return err
	}
	_, err := parseRules(allow.HTTP)
	return cmp.Or(err, allow.Publish.Check(), spec.Subscribe.Check(), CheckFolders(allow, roots))
}
