package host_test

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// firstEvent gives the first message of a live read, with the ids that came up to it.
func (n node) firstEvent(path, lastEventID string) (body string, ids []string) {
	request, err := http.NewRequestWithContext(n.t.Context(), http.MethodGet, n.host.URL()+path, nil)
	testkit.Check(n.t, err)
	request.Header.Set("Authorization", "Bearer "+n.host.Token())
	request.Header.Set("Accept", "text/event-stream")
	request.Header.Set("Last-Event-ID", lastEventID)
	response, err := http.DefaultClient.Do(request)
	testkit.Check(n.t, err)
	defer response.Body.Close()
	for lines := bufio.NewScanner(response.Body); lines.Scan(); {
		if id, found := strings.CutPrefix(lines.Text(), "id: "); found {
			ids = append(ids, id)
		}
		if data, found := strings.CutPrefix(lines.Text(), "data: "); found {
			return field(data, "body"), ids
		}
	}
	n.t.Fatalf("%s after %q gave %s and no message", path, lastEventID, response.Status)
	return "", nil
}

func TestLastEventIDTakesACursorAnIDOrASeq(t *testing.T) {
	n := start(t, host.Config{Token: "t"})
	firstIDs := map[string]string{}
	const stream, inbox = "/v1/streams/s/messages", "/v1/bus/messages"
	for _, body := range []string{"a", "b", "c"} {
		appended, err := n.Append(t.Context(), "s", []byte(body))
		testkit.Check(t, err)
		sent, err := n.Send(t.Context(), 1, "news", []byte(body))
		testkit.Check(t, err)
		if body == "a" {
			firstIDs[stream], firstIDs[inbox] = appended.ID, sent
		}
	}
	for path, firstID := range firstIDs {
		_, cursors := n.firstEvent(path, "")
		for _, after := range []string{cursors[0], firstID, "1"} {
			body, ids := n.firstEvent(path, after)
			next, _ := n.firstEvent(path, ids[len(ids)-1])
			if body != "b" || next != "c" {
				t.Errorf("%s after %s gave %s and then %s", path, after, body, next)
			}
			if after != cursors[0] && ids[0] != cursors[0] {
				t.Errorf("%s after %s opened with %q; want the cursor of that message", path, after, ids)
			}
		}
		n.answers(200, `"body":"b"|"cursor":"at.|"more":true`, "t", "GET "+path+"?limit=1&after="+cursors[0], "")
		if page := n.answers(200, `"body":"c"`, "t", "GET "+path+"?limit=3", ""); strings.Contains(page, "more") {
			t.Errorf("a page that ends with the log is %s", page)
		}
		n.answers(404, "another stream", "t", "GET /v1/streams/other/messages?after="+cursors[0], "")
		n.answers(400, "cut short", "t", "GET "+path+"?after=at.AA", "")
	}
	_, cursors := n.firstEvent(stream, "")
	n.answers(400, "Lamport order", "t", "GET "+stream+"?order=lamport&after="+cursors[0], "")
	start(t, host.Config{Token: "t"}).answers(404, "or cluster", "t", "GET "+stream+"?after="+cursors[0], "")
	if got := n.exchange("HEAD "+stream, "t", "", "Accept", "text/event-stream"); got.status != http.StatusOK {
		t.Errorf("HEAD gave %+v", got)
	}
}

func TestAnInboxsCursorIsRefusedIfRetentionTookWhatFollowsIt(t *testing.T) {
	config := host.Config{Token: "t"}
	config.Bus.Retention = host.Duration(2 * time.Second)
	n := start(t, config)
	cursors := map[string]string{}
	for _, topic := range []string{"quiet", "busy"} {
		_, err := n.Send(t.Context(), 1, topic, []byte("x"))
		testkit.Check(t, err)
		_, ids := n.firstEvent("/v1/bus/messages?topic="+topic, "")
		cursors[topic] = ids[0]
	}
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		left, err := n.Messages(t.Context(), "", client.Read{})
		testkit.Check(t, err)
		if len(left) == 0 {
			break
		}
		if time.Now().After(deadline) {
			t.Fatal("the inbox was not trimmed")
		}
	}
	n.answers(404, "past retention", "t", "GET /v1/bus/messages?after="+cursors["quiet"], "")
	// These two readers have missed nothing.
	n.answers(200, `"messages":[]`, "t", "GET /v1/bus/messages?after="+cursors["busy"], "")
	n.answers(200, `"messages":[]`, "t", "GET /v1/bus/messages?topic=quiet&after="+cursors["quiet"], "")
}

func TestOnlyALiveReaderGets200FromANodeThatIsNotRunning(t *testing.T) {
	n, err := host.New(host.Config{})
	testkit.Check(t, err)
	for _, c := range []struct {
		line, accept string
		status       int
	}{
		{"GET /v1/streams/s/messages", "text/event-stream", 200},
		{"GET /v1/bus/messages?topic=a", "text/event-stream", 200},
		{"GET /v1/streams/s/messages", "application/json", 503},
		{"POST /v1/streams/s/messages", "text/event-stream", 503},
		{"GET /readyz", "text/event-stream", 503},
	} {
		method, path, _ := strings.Cut(c.line, " ")
		request, reply := httptest.NewRequest(method, path, nil), httptest.NewRecorder()
		request.Header.Set("Accept", c.accept)
		n.Handler().ServeHTTP(reply, request)
		text := reply.Body.String()
		asksForRetry := reply.Header().Get("Content-Type") == "text/event-stream" &&
			strings.Contains(text, "\nretry: 1000\n") && !strings.Contains(text, "data:")
		if reply.Code != c.status || asksForRetry != (c.status == 200) {
			t.Errorf("%+v gave %d %q", c, reply.Code, text)
		}
	}
}

func TestAFollowerGoesOnThroughARestart(t *testing.T) {
	config := host.Config{Data: t.TempDir(), Token: "t"}
	var current atomic.Pointer[host.Node]
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		current.Load().Handler().ServeHTTP(w, r)
	}))
	defer front.Close()
	c, err := client.New(client.Options{URL: front.URL, Token: "t"})
	testkit.Check(t, err)

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	got := make(chan string, 10)
	for run := range 3 {
		n := start(t, config)
		current.Store(n.host)
		if run == 0 {
			go func() {
				got <- fmt.Sprint(c.FollowStream(ctx, "s", "", func(m client.StreamMessage) error {
					got <- "stream " + *m.Body
					return nil
				}))
			}()
			go func() {
				got <- fmt.Sprint(c.FollowMessages(ctx, "", "", func(m client.BusMessage) error {
					got <- "bus " + *m.Body
					return nil
				}))
			}()
		}
		_, err = n.Append(t.Context(), "s", fmt.Append(nil, run))
		testkit.Check(t, err)
		_, err = n.Send(t.Context(), 1, "news", fmt.Append(nil, run))
		testkit.Check(t, err)
		pair := []string{<-got, <-got}
		slices.Sort(pair)
		if want := []string{fmt.Sprint("bus ", run), fmt.Sprint("stream ", run)}; !slices.Equal(pair, want) {
			t.Fatalf("the followers gave %q; want %q", pair, want)
		}
		testkit.Check(t, n.host.Close())
	}
}
