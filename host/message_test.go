package host_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// receives waits until a pool's one container has been given just that, and empties its inbox.
func (g guest) receives(want string) {
	g.t.Helper()
	var got string
	testkit.Eventually(g.t, "the inbox has "+want, func() bool { got, _ = g.try(g.name, "read", "k", "inbox"); return len(got) >= len(want) })
	if got != want {
		g.t.Fatalf("the inbox has %.300q; want %.300q", got, want)
	}
	g.gives("", "put", "inbox")
}

func conformMessages(g guest) {
	t := g.t
	g.with(client.PoolSpec{})
	g.gives("refused: denied", "send", "- k x")
	g.gives("refused: denied", "publish", "topic news x")
	g.with(client.PoolSpec{
		Subscribe: client.Channels{"news", "stream:log.*"},
		Allow:     client.Allow{Send: []string{"mess*"}, Publish: client.Channels{"topic:news", "stream:log*"}},
	})
	for request, want := range map[[2]string]string{
		{"send", "other k x"}: "denied", {"send", "messy k x"}: "not found", {"send", "- k " + strings.Repeat("x", abi.MaxMessageSize+1)}: "too large",
		{"publish", "stream news x"}: "denied", {"publish", "stream log/1 x"}: "invalid", {"timer", strings.Repeat("n", 129) + " 0 x"}: "too large",
	} {
		g.gives("refused: "+want, request[0], request[1])
	}
	g.fails(client.PluginError, "failed", "send_and_fail", "- k never")
	g.gives("", "send", "- to one")
	g.gives("", "send", "messages to two")
	g.receives("container t messages/0 to one;container t messages/0 to two;")

	g.gives("", "publish", "topic news fresh")
	g.receives("topic news messages/0 news fresh;")
	if reply, err := g.Request(t.Context(), 1, "news", []byte("asked"), time.Minute); string(reply.Bytes()) != "got asked" {
		t.Errorf("the request gave %+v, %v", reply, err)
	}
	g.receives("topic news 1 news asked;")
	first, err := g.Append(t.Context(), "log.a", []byte("outside"))
	testkit.Check(t, err)
	g.gives("", "publish", "stream log.a inside")
	g.receives("stream log.a 1 log.a outside;stream log.a messages/0 log.a inside;")
	if rest, err := g.ReadStream(t.Context(), "log.a", client.Read{After: first.ID}); len(rest) != 1 || rest[0].Parents[0] != first.ID || rest[0].Origin != "messages/0" {
		t.Errorf("the stream goes on with %+v, %v", rest, err)
	}

	for _, timer := range []string{"cancelled 3600000 x", "replaced 3600000 x", "replaced -1 early"} {
		g.gives("", "timer", timer)
	}
	g.receives("timer replaced early;")
	g.gives("", "cancel", "cancelled")
	g.gives("", "timer", "later 200 late")
	g.receives("timer later late;")
}

func TestWhatKeepsFailingBecomesADeadLetterAndCanBeRetried(t *testing.T) {
	skipIfShort(t)
	g := guest{node: start(t, host.Config{IdleTimeout: client.Duration(time.Millisecond)}), name: "p"}
	g.upload("probe", testkit.Probe(t))
	g.with(client.PoolSpec{Retry: client.Retry{Attempts: 6}, Subscribe: client.Channels{"*"}, Allow: client.Allow{Send: []string{"p"}}})
	g.gives("", "timer", "bad 0 poison")
	g.gives("", "send", "- k poison")
	g.gives("", "send", "- k behind")
	g.receives("container t p/0 k behind;")
	for _, body := range []string{"poison", "behind"} {
		_, err := g.Send(t.Context(), 1, "news", []byte(body))
		testkit.Check(t, err)
	}
	g.receives("topic news 1 news behind;")
	var letters []client.DeadLetter
	testkit.Eventually(t, "three have been given up", func() bool {
		spool, _ := g.Outbox(t.Context(), "")
		letters = spool.DeadLetters
		return len(letters) == 3
	})
	want := map[string]string{"t": "container t p/0 k poison;", "news": "topic news 1 news poison;", "timer bad": "timer bad poison;"}
	for _, letter := range letters {
		if letter.To != "p/0" || letter.Reason != "poisoned" || string(letter.Bytes()) != "poison" {
			t.Errorf("a letter is %+v", letter)
		}
		refused(t, g.RetryLetter(t.Context(), letter.Name), client.PluginError, "poisoned")
		g.gives("", "put", "cured=1")
		testkit.Check(t, g.RetryLetter(t.Context(), letter.Name))
		g.receives(want[letter.Topic])
		g.gives("", "put", "cured")
		refused(t, g.DiscardLetter(t.Context(), letter.Name), client.NotFound, "no dead letter")
	}
	if failures := strings.Count(g.log(), "failed: poisoned"); failures != 3*(6+1) {
		t.Errorf("three were tried %d times in all", failures)
	}
}

func TestMessageRoutes(t *testing.T) {
	n := start(t, host.Config{Token: "t"})
	huge := `{"topic":"t","body":"` + strings.Repeat("x", abi.MaxMessageSize+1) + `"}`
	for _, c := range []struct {
		route, body string
		status      int
		text        string
	}{
		{"POST /v1/bus/send", "\ufeff{\r\n\"to\":1,\"topic\":\"a\",\"body\":\"one\\n\\ndata: x\"}\r\n", 202, `{"id":"`},
		{"POST /v1/bus/send", `{"topic":"b","body_base64":"/w=="}`, 202, `{"id":"`},
		{"GET /v1/bus/messages?topic=b", "", 200, `"from":1,"topic":"b","body_base64":"/w==","seq":2`},
		{"GET /v1/bus/messages?limit=1", "", 200, `"seq":1`},
		{"GET /v1/bus/messages?after=2", "", 200, `{"messages":[]}`},
		{"GET /v1/bus/messages?after=nothing", "", 404, "no message"},
		{"GET /v1/bus/messages?limit=0", "", 400, "limit"},
		{"POST /v1/bus/send", `{"to":2,"topic":"a"}`, 404, "no node 2"},
		{"POST /v1/bus/send", `{"to":0,"topic":"a"}`, 404, "no node 0"},
		{"POST /v1/bus/send", `{"to":"one","topic":"a"}`, 400, "to must be a whole number"},
		{"POST /v1/bus/send", `{"too":1,"topic":"a"}`, 400, `unknown field \"too\"`},
		{"POST /v1/bus/send", `{"to":1}`, 400, "can't name a topic"},
		{"POST /v1/bus/send", `{"topic":"a","body":{}}`, 400, "body must be a string"},
		{"POST /v1/bus/send", `{"topic":"a","body":"","body_base64":"AA=="}`, 400, "not both"},
		{"POST /v1/bus/send", `{"topic":"a"} {}`, 400, "more after"},
		{"POST /v1/bus/send", "", 400, "empty"},
		{"POST /v1/bus/send", huge, 413, "1MiB"},
		{"POST /v1/bus/request", `{"to":1,"topic":"a","timeout":"10ms"}`, 504, "did not reply"},
		{"POST /v1/bus/reply", `{"id":"nothing"}`, 404, "no message"},
		{"GET /v1/streams/new/messages", "", 200, `{"messages":[]}`},
		{"POST /v1/streams/new/messages", `{"body":""}`, 200, `"sender":1,"lamport":1,"parents":[],"body":""`},
		{"POST /v1/streams/new/messages", strings.Replace(huge, `"topic":"t",`, "", 1), 413, "1MiB"},
		{"POST /v1/streams/.hidden/messages", `{}`, 400, "can't name a stream"},
		{"GET /v1/streams/new/messages?order=time", "", 400, "order"},
		{"GET /v1/streams", "", 200, `{"streams":[{"name":"new","messages":1,`},
		{"GET /metrics", "", 200, `meshhost_refused_total{part="stream",reason="too_large"} 1`},
	} {
		method, path, _ := strings.Cut(c.route, " ")
		if status, body := n.raw(method, path, "t", strings.NewReader(c.body)); status != c.status || !strings.Contains(body, c.text) {
			t.Errorf("%s with %.60q gave %d %.300s", c.route, c.body, status, body)
		}
		if status, _ := n.raw(method, path, "", nil); status != http.StatusUnauthorized {
			t.Errorf("%s without a token gave %d", c.route, status)
		}
	}
}

func TestALiveReaderThatNeverReadsIsCutOffAlone(t *testing.T) {
	n := start(t, host.Config{Token: "t"})
	idle, err := net.Dial("tcp", strings.TrimPrefix(n.host.URL(), "http://"))
	testkit.Check(t, err)
	defer idle.Close()
	fmt.Fprint(idle, "GET /v1/streams/s/messages HTTP/1.1\r\nHost: n\r\nAuthorization: Bearer t\r\nAccept: text/event-stream\r\n\r\n")
	_, err = bufio.NewReader(idle).ReadString('\n')
	testkit.Check(t, err)
	const count = 40
	body, followed := strings.Repeat("line\n\n", abi.MaxMessageSize/6), make(chan error)
	go func() {
		seen := uint64(0)
		followed <- n.FollowStream(t.Context(), "s", "", func(m client.StreamMessage) error {
			if seen++; m.Seq != seen || *m.Body != body {
				return fmt.Errorf("message %d came as number %d", m.Seq, seen)
			}
			return map[bool]error{true: context.Canceled}[seen == count]
		})
	}()
	for range count {
		_, err := n.Append(t.Context(), "s", []byte(body))
		testkit.Check(t, err)
	}
	if err := <-followed; !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
	testkit.Eventually(t, "the idle reader is cut off", func() bool {
		_, page := n.raw("GET", "/metrics", "t", nil)
		return strings.Contains(page, `reason="slow_subscriber"} 1`)
	})
}
