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

func TestWhatIsDroppedPastTheAllowanceIsCountedInDeadLetters(t *testing.T) {
	const small, large, allowance = 7, 70, 64 << 20
	c := processes(t, 2, flags{"bus-inbox-size": "1MiB", "streams-size": "1MiB"})
	first := c.node(1)
	first.deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 1, Subscribe: client.Channels{"news", "stream:s"}})
	must(first.Send(c.Context(), 1, "news", []byte("before")))(c)
	testkit.Eventually(t, "the pool runs", func() bool { return strings.Contains(first.inboxOf("probe", "s"), "before") })
	testkit.Eventually(t, "the cluster runs protocol 2", func() bool {
		return client.CodeOf(first.DeleteStream(c.Context(), "s")) == client.NotFound
	})

	c.node(2).crash() // without a quorum the container takes nothing
	for range small {
		must(first.Send(c.Context(), 1, "news", []byte("dropped")))(c)
	}
	for range large {
		must(first.Send(c.Context(), 1, "filler", make([]byte, 1<<20)))(c)
		must(first.Append(c.Context(), "s", make([]byte, 1<<20)))(c)
	}
	var kept client.Stream
	testkit.Eventually(t, "both logs are back within their allowance", func() bool {
		kept = must(first.Streams(c.Context()))(c)[0]
		return kept.Size <= 1<<20+allowance && len(must(first.Messages(c.Context(), "news", client.Read{}))(c)) == 0
	})
	testkit.Check(t, first.DeleteStream(c.Context(), "s")) // the rest is too large for the probe to keep
	must(first.Append(c.Context(), "s", []byte("after")))(c)
	first.crash() // so that only what is stored can tell
	c.node(2).launch()
	first.start()

	want := fmt.Sprint(map[string]int64{"s": large - int64(kept.Messages), "news": small})
	testkit.Eventually(t, "the gaps are "+want, func() bool {
		page, _ := first.DeadLetters(c.Context(), "probe", "")
		gaps := map[string]int64{}
		for _, letter := range page.DeadLetters {
			gaps[letter.Topic] += letter.Gap
		}
		return fmt.Sprint(gaps) == want && strings.Contains(first.inboxOf("probe", "s"), "after")
	})
}
