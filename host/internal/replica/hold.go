package replica

import (
	"context"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Hold keeps this node's new proposals waiting, and returns once those under way have
// landed. While every node holds, no group changes. release reports whether the hold
// was still on: it ends by itself after a while.
func (s *Set) Hold(ctx context.Context, limit time.Duration) (release func() bool, err error) {
	until := new(time.Now().Add(limit))
	if old := s.heldUntil.Load(); s.held() || !s.heldUntil.CompareAndSwap(old, until) {
		return nil, wire.Errorf(wire.Conflict, "another backup is just starting; try again")
	}
	release = func() bool {
		defer s.signal()
		return s.heldUntil.CompareAndSwap(until, nil) && time.Now().Before(*until)
	}
	for flying := true; flying; time.Sleep(time.Millisecond) {
		err := s.onLoop(func() { flying = slices.ContainsFunc(s.Groups(), func(g *Group) bool { return len(g.flights) > 0 }) })
		if err != nil || ctx.Err() != nil || !s.held() {
			release()
			return nil, wire.Errorf(wire.Unavailable, "node %d has changes that don't commit, so there is no moment to copy", s.config.Node)
		}
	}
	return release, nil
}

func (s *Set) held() bool {
	until := s.heldUntil.Load()
	return until != nil && time.Now().Before(*until)
}
