package cluster

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// With one replica, the node that the subscriber comes to has held none of its cursors.
func TestASlowSubscriberThatIsDrainedToAnotherNodeMissesNothing(t *testing.T) {
	const count = 300
	c := processes(t, 2, flags{"replicas": "1", "streams-size": "4KiB", "rebalance-delay": "100ms", "probe-profile": "conservative"})
	first := c.node(1)
	testkit.Eventually(t, "the groups are spread", func() bool { return must(first.Layout(c.Context()))(c).Balanced })
	first.deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 1, Subscribe: client.Channels{"stream:s"}, Limits: client.Limits{Backlog: 16 << 10}})
	from := first.owners("probe")
	busy, stop := context.WithCancel(c.Context())
	var naps sync.WaitGroup
	for range 2 {
		naps.Go(func() {
			for busy.Err() == nil {
				_, _ = first.Call(busy, client.Call{Pool: "probe", Method: "nap", Key: "s", Body: []byte("700ms")})
			}
		})
	}
	for i := range count {
		must(first.Append(c.Context(), "s", fmt.Append(nil, i)))(c)
	}
	testkit.Check(t, first.Drain(c.Context(), uint64(from[0]-'0')))
	testkit.Eventually(t, "it moves", func() bool {
		owner := first.owners("probe")
		return owner != "" && owner != from
	})
	stop()
	naps.Wait()
	testkit.Eventually(t, "it has taken all", func() bool { return strings.Count(first.inboxOf("probe", "s"), ";") == count })
	for _, n := range c.nodes {
		testkit.Eventually(t, "a node trims what was taken", func() bool {
			listed := must(n.Streams(c.Context()))(c)
			return len(listed) == 1 && listed[0].Size <= 4<<10
		})
	}
}
