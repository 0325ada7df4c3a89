// Package platform is what a node takes from its machine, for a simulation to replace.
package platform

import (
	"context"
	"net"
	"time"

	"github.com/meshhost/meshhost/host/internal/store"
)

// Platform is one machine.
type Platform struct {
	// Store, if set, is that of a node without a data folder.
	Store store.Store
	// Clock is the time of day by which timers, jobs, tasks and receipts go.
	Clock  func() time.Time
	Listen func(network, address string) (net.Listener, error)
	Dial   func(ctx context.Context, dialer *net.Dialer, address string) (net.Conn, error)
	// Disturb, if set, is given each frame that arrives on a link, and gives those to handle in its place.
	Disturb func(from uint64, lane int, frame []byte) [][]byte
	// OnElected, if set, is told each time that the node becomes the leader of a Raft group.
	OnElected func(group uint32, founding, term uint64)
}

type key struct{}

// With gives a context in which a node starts on p.
func With(ctx context.Context, p Platform) context.Context { return context.WithValue(ctx, key{}, p) }

// Of gives a context's Platform, which is the real one unless With made it.
func Of(ctx context.Context) Platform {
	if p, set := ctx.Value(key{}).(Platform); set {
		return p
	}
	return Platform{Clock: time.Now, Listen: net.Listen, Dial: DialTCP}
}

// DialTCP is the Dial of a real machine.
func DialTCP(ctx context.Context, dialer *net.Dialer, address string) (net.Conn, error) {
	return dialer.DialContext(ctx, "tcp", address)
}
