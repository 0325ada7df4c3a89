package cluster

import (
	"fmt"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// inboxOf gives what the probe's container of a key has received, or nothing while it can't be reached.
func (n *node) inboxOf(pool, key string) string {
	reply, _ := n.Call(n.c.Context(), client.Call{Pool: pool, Method: "read", Key: key, Body: []byte("inbox")})
	return string(reply.Body)
}

func TestADeletedStreamStaysDeletedWhenItsSubscribersOwnerReturns(t *testing.T) {
	c := processes(t, 3, nil)
	channels := client.Channels{"stream:s"}
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 1, Subscribe: channels, Allow: client.Allow{Publish: channels}})
	must(c.node(1).Migrate(c.Context(), "probe", 0, 3))(c)
	say := func(body, wantInbox string) {
		must(c.client(1).Call(c.Context(), client.Call{Pool: "probe", Method: "publish", Body: []byte("stream s " + body)}))(c)
		testkit.Eventually(t, "the subscriber has "+body, func() bool { return c.node(1).inboxOf("probe", "s") == wantInbox })
	}
	const note = "stream s probe/0 s "
	say("old", note+"old;")
	c.node(3).crash()
	testkit.Check(t, c.node(1).DeleteStream(c.Context(), "s"))
	say("new", note+"old;"+note+"new;")
	c.node(3).start()
	for _, n := range c.nodes {
		testkit.Eventually(t, "a node has the new message alone", func() bool {
			messages := must(n.ReadStream(c.Context(), "s", client.Read{}))(c)
			return len(messages) == 1 && *messages[0].Body == "new"
		})
	}
}

func TestAContainerThatIsAwayHoldsUpNoOtherAndLosesNothing(t *testing.T) {
	const containers, topics, rounds = 12, 40, 5
	c := processes(t, 3, flags{"replicas": "1", "bus-inbox-size": "4KiB", "rebalance-delay": "100ms"})
	first := c.node(1)
	testkit.Eventually(t, "the groups are spread", func() bool { return must(first.Layout(c.Context()))(c).Balanced })
	first.deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: containers, Subscribe: client.Channels{"*"}})
	var near, away []string
	for i := range topics {
		topic := fmt.Sprint("topic", i)
		where := must(c.client(1).Call(c.Context(), client.Call{Pool: "probe", Method: "where", Key: topic}))(c)
		if strings.HasSuffix(string(where.Body), "@3") {
			away = append(away, topic)
		} else {
			near = append(near, topic)
		}
	}
	if len(near) == 0 || len(away) == 0 {
		t.Fatalf("the containers are on %s", first.owners("probe"))
	}
	c.node(3).crash()
	for range rounds {
		for _, topic := range append(away, near...) {
			must(first.Send(c.Context(), 1, topic, []byte("x")))(c)
		}
	}
	awaitAll := func(topics []string) {
		for _, topic := range topics {
			testkit.Eventually(t, topic+" has arrived", func() bool {
				return strings.Count(first.inboxOf("probe", topic), "topic "+topic+" ") == rounds
			})
		}
	}
	awaitAll(near)
	first.awaitState(3, client.NodeDead) // by when the inbox would have been trimmed
	c.node(3).start()
	awaitAll(away)
	testkit.Eventually(t, "the inbox is trimmed", func() bool { return len(must(first.Messages(c.Context(), "", client.Read{}))(c)) < 20 })
}
