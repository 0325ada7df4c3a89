package host

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/clock"
)

// steadyClock replaces the machine's clock with one that ignores brief jumps. It must come before any use of the clock.
func (n *Node) steadyClock() {
	n.clock = clock.New(n.platform.Clock)
	n.platform.Clock = n.clock.Now
	n.background("the clock", func(ctx context.Context) { n.clock.Watch(ctx, n.config.Logger) })
}
