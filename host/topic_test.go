package host_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestADeadNodeStopsNoTopicBetweenTheLiveOnes(t *testing.T) {
	skipIfShort(t)
	config := host.Config{PeerListen: "127.0.0.1:0", ClusterSecret: "s", Bus: host.Bus{OutboxSize: 64 << 10}}
	first := start(t, config)
	config.Join = []string{first.host.PeerAddress()}
	second := start(t, config)
	testkit.Check(t, start(t, config).host.Close())

	first.upload("probe", testkit.Probe(t))
	publisher, subscriber := guest{node: first, name: "pub"}, guest{node: first, name: "sub"}
	publisher.with(client.PoolSpec{Allow: client.Allow{Publish: client.Channels{"t"}}})
	subscriber.with(client.PoolSpec{Subscribe: client.Channels{"t"}})
	const count = 40 // which is five times the pool's share of an outbox
	var want strings.Builder
	for i := range count {
		body := fmt.Sprintf("%0*d", 4096, i)
		publisher.gives("", "publish", "topic t "+body)
		fmt.Fprintf(&want, "topic t pub/0 t %s;", body)
	}
	subscriber.receives(want.String())
	for _, n := range []node{first, second} {
		testkit.Eventually(t, "a live node has every copy", func() bool {
			messages, _ := n.Messages(t.Context(), "t", client.Read{})
			return len(messages) == count
		})
	}

	gaps := 0
	for _, n := range []node{first, second} {
		_, err := n.Send(t.Context(), 0, "news", []byte("to all"))
		testkit.Check(t, err)
		spool, err := n.Outbox(t.Context(), "")
		testkit.Check(t, err)
		i := slices.IndexFunc(spool.DeadLetters, func(l client.DeadLetter) bool { return l.To == "node 3" })
		if i < 0 {
			continue // the publisher is on the other node
		}
		gaps++
		refused(t, n.RetryLetter(t.Context(), spool.DeadLetters[i].Name), client.Conflict, "discard")
		testkit.Check(t, n.DiscardLetter(t.Context(), spool.DeadLetters[i].Name))
	}
	if gaps == 0 {
		t.Error("no node has a gap letter")
	}
}
