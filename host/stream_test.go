package host_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestStreamsAreListedInPagesAndDeleted(t *testing.T) {
	n := start(t, host.Config{Token: "t"})
	for _, name := range []string{"a", "cart.1", "cart.2", "cart.3", "d"} {
		_, err := n.Append(t.Context(), name, []byte("x"))
		testkit.Check(t, err)
	}
	for _, c := range []struct {
		route  string
		status int
		text   string
	}{
		{"GET /v1/streams?prefix=cart.&limit=2", 200, `"next":"cart.2"}`},
		{"GET /v1/streams?prefix=cart.&after=cart.2", 200, `{"streams":[{"name":"cart.3","messages":1,"size":302}]}`},
		{"GET /v1/streams?prefix=a&after=b", 200, `{"streams":[]}`},
		{"GET /v1/streams?limit=0", 400, "limit"},
		{"GET /v1/streams?prefix=" + strings.Repeat("x", 129), 400, "128 bytes"},
		{"DELETE /v1/streams/cart.1", 204, ""},
		{"DELETE /v1/streams/cart.1", 404, "no stream cart.1"},
		{"DELETE /v1/streams/.hidden", 400, "can't name a stream"},
		{"GET /v1/streams/cart.1/messages", 200, `{"messages":[]}`},
		{"GET /v1/streams?prefix=cart.", 200, `{"streams":[{"name":"cart.2"`},
	} {
		method, path, _ := strings.Cut(c.route, " ")
		if status, body := n.raw(method, path, "t", nil); status != c.status || !strings.Contains(body, c.text) {
			t.Errorf("%.60s gave %d %.300s", c.route, status, body)
		}
	}
}

// countReceived counts the messages that all of a probe pool's containers have been given.
func (n node) countReceived(pool string) (count int) {
	reply, _ := n.Call(n.t.Context(), client.Call{Pool: pool, Method: "read", To: "broadcast", Body: []byte("inbox")})
	for _, result := range reply.Results {
		if result.Output != nil {
			count += strings.Count(*result.Output, ";")
		}
	}
	return count
}

func TestAPluginKeepsAStreamForEachOfThousandsOfKeys(t *testing.T) {
	skipIfShort(t)
	const count = 3000
	n := start(t, host.Config{})
	n.upload("probe", testkit.Probe(t))
	carts := client.Channels{"stream:cart.*"}
	n.pool("writer", client.PoolSpec{Module: "probe", Containers: 2, Allow: client.Allow{Publish: carts}})
	n.pool("early", client.PoolSpec{Module: "probe", Containers: 4, Subscribe: carts})
	for i := range count {
		n.expect("", "writer", "publish", fmt.Sprint(i), fmt.Sprintf("stream cart.%d x", i))
	}
	testkit.Eventually(t, "every stream is listed", func() bool {
		streams, _ := n.Streams(t.Context())
		return len(streams) == count
	})
	n.pool("late", client.PoolSpec{Module: "probe", Containers: 4, Subscribe: carts})
	for _, pool := range []string{"early", "late"} {
		testkit.Eventually(t, pool+" has every message", func() bool { return n.countReceived(pool) >= count })
		if got := n.countReceived(pool); got != count {
			t.Errorf("%s got %d messages", pool, got)
		}
	}
}

func TestADeletedStreamsNameServesItsReadersAgain(t *testing.T) {
	skipIfShort(t)
	g := guest{node: start(t, host.Config{}), name: "p"}
	g.upload("probe", testkit.Probe(t))
	g.with(client.PoolSpec{Subscribe: client.Channels{"stream:s"}, Allow: client.Allow{Publish: client.Channels{"stream:s"}}})
	ctx, stop := context.WithCancel(t.Context())
	live, followed := make(chan string, 10), make(chan error)
	go func() {
		followed <- g.FollowStream(ctx, "s", "", func(m client.StreamMessage) error { live <- *m.Body; return nil })
	}()
	for _, body := range []string{"old", "new"} {
		_, err := g.Append(t.Context(), "s", []byte(body))
		testkit.Check(t, err)
		g.gives("", "publish", "stream s "+body)
		g.receives(fmt.Sprintf("stream s 1 s %s;stream s p/0 s %[1]s;", body))
		if first, second := <-live, <-live; first != body || second != body {
			t.Errorf("the live reader got %s and %s; want %s twice", first, second, body)
		}
		testkit.Check(t, g.DeleteStream(t.Context(), "s"))
	}
	stop()
	if err := <-followed; !errors.Is(err, context.Canceled) || len(live) > 0 {
		t.Errorf("the live reader ended with %v, and got %d more", err, len(live))
	}
}

func TestASubscriberThatLagsBehindTheRetentionGetsEveryMessage(t *testing.T) {
	skipIfShort(t)
	const count = 200
	config := host.Config{}
	config.Streams.Size, config.Bus.InboxSize = 4<<10, 4<<10
	g := guest{node: start(t, config), name: "p"}
	g.upload("probe", testkit.Probe(t))
	g.with(client.PoolSpec{Subscribe: client.Channels{"news", "stream:s"}})
	// The callback fails on the first message until the pool is cured, and the others wait behind it.
	for i := range count {
		body := fmt.Append(nil, i)
		if i == 0 {
			body = []byte("poison")
		}
		_, err := g.Append(t.Context(), "s", body)
		testkit.Check(t, err)
		_, err = g.Send(t.Context(), 1, "news", body)
		testkit.Check(t, err)
	}
	testkit.Eventually(t, "the callback has failed for longer than trimming takes", func() bool {
		return strings.Count(g.log(), "failed: poisoned") >= 8
	})
	g.gives("", "put", "cured=1")
	testkit.Eventually(t, "the pool has every message", func() bool { return g.countReceived("p") == 2*count })
	testkit.Eventually(t, "both logs are trimmed", func() bool {
		inStream, _ := g.ReadStream(t.Context(), "s", client.Read{})
		inInbox, _ := g.Messages(t.Context(), "news", client.Read{})
		return len(inStream) < 20 && len(inInbox) < 20
	})
}
