package client_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// twoNodes gives a client of the nodes a and b, which answer the requests to either with the replies in turn, and then
// with not_found. It also gives which node was asked, and for what came after which event.
func twoNodes(t *testing.T, retryFor time.Duration, replies ...string) (*client.Client, func() []string) {
	var mu sync.Mutex
	var asked []string
	options := client.Options{RetryFor: retryFor}
	for _, name := range []string{"a", "b"} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			defer mu.Unlock()
			asked = append(asked, name+":"+r.URL.Query().Get("after"))
			switch {
			case len(asked) > len(replies):
				http.Error(w, `{"error":{"code":"not_found"}}`, http.StatusNotFound)
			case replies[len(asked)-1] == "gap":
				http.Error(w, `{"error":{"code":"not_found"}}`, http.StatusNotFound)
			case replies[len(asked)-1] == "released":
				const refusal = `{"error":{"code":"not_found","message":"this node has no message \"at.1\""}}`
				http.Error(w, refusal, http.StatusNotFound)
			case replies[len(asked)-1] == "unavailable":
				w.Header().Set("Meshhost-Refused", "unavailable")
			case replies[len(asked)-1] == "bad gateway":
				w.WriteHeader(http.StatusBadGateway)
			default:
				fmt.Fprint(w, replies[len(asked)-1])
			}
		}))
		t.Cleanup(server.Close)
		options.URLs = append(options.URLs, server.URL)
	}
	c, err := client.New(options)
	testkit.Check(t, err)
	return c, func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(asked)
	}
}

func TestWhereAFollowerResumes(t *testing.T) {
	event := func(id string) string { return "id: " + id + "\ndata: {}\n\n" }
	for name, c := range map[string]struct {
		retryFor      time.Duration
		replies       []string
		asked, visits string
		code          client.Code
	}{
		"a cursor goes to any node": {
			0, []string{event("at.1"), "unavailable", "bad gateway", event("at.2")},
			"[a: b:at.1 a:at.1 b:at.1 a:at.2 b:at.2]", "[at.1 at.2]", client.NotFound,
		},
		"a released node's id stays there": {0, []string{event("5e")}, "[a: a:5e]", "[5e]", client.NotFound},
		"an event with no message counts":  {0, []string{"id: at.1\n\n"}, "[a: b:at.1 a:at.1]", "[]", client.NotFound},
		"half an event does not count":     {0, []string{"id: at.1\ndata: {}\n"}, "[a: b:]", "[]", client.NotFound},
		"another node's refusal of the cursor is not final": {
			0, []string{event("at.1"), "released", "unavailable", "gap", event("at.2")},
			"[a: b:at.1 a:at.1 b:at.1 a:at.1 b:at.2 a:at.2]", "[at.1 at.2]", client.NotFound,
		},
		"a gap outlasts the deadline": {
			time.Nanosecond, []string{event("at.1"), "gap", "unavailable"},
			"[a: b:at.1 a:at.1]", "[at.1]", client.NotFound,
		},
		"a released node's refusal is no gap": {
			time.Nanosecond, []string{event("at.1"), "released", "released"},
			"[a: b:at.1 a:at.1]", "[at.1]", client.Unavailable,
		},
		"no node takes it at first": {
			0, []string{"unavailable", "unavailable"}, "[a: b:]", "[]", client.Unavailable,
		},
		"the client never retries": {-1, []string{event("at.1")}, "[a:]", "[at.1]", client.Internal},
	} {
		made, asked := twoNodes(t, c.retryFor, c.replies...)
		var visits []string
		err := made.FollowStream(t.Context(), "s", "", func(m client.StreamMessage) error {
			visits = append(visits, m.Cursor)
			return nil
		})
		if client.CodeOf(err) != c.code || fmt.Sprint(asked()) != c.asked || fmt.Sprint(visits) != c.visits {
			t.Errorf("%s: it asked %v, visited %v and gave %v", name, asked(), visits, err)
		}
	}

	made, asked := twoNodes(t, 0, event("at.1"))
	err := made.FollowMessages(t.Context(), "", "", func(client.BusMessage) error { return nil })
	if client.CodeOf(err) != client.NotFound || fmt.Sprint(asked()) != "[a: a:at.1]" {
		t.Errorf("the follower of an inbox asked %v and gave %v", asked(), err)
	}
}

func TestAnInboxsFollowerIgnoresAnotherNodeBehindItsURL(t *testing.T) {
	// The cursors are of the nodes 1, 2 and 1.
	c, _ := twoNodes(t, 0, "id: at.AQE\ndata: {}\n\n", "id: at.AgE\ndata: {}\n\n", "id: at.AQI\ndata: {}\n\n")
	var visits []string
	err := c.FollowMessages(t.Context(), "", "", func(m client.BusMessage) error {
		visits = append(visits, m.Cursor)
		return nil
	})
	if fmt.Sprint(visits) != "[at.AQE at.AQI]" {
		t.Errorf("it visited %v and gave %v", visits, err)
	}
}

func TestAnAppendWithAKeyIsRepeatedOnlyWhereItMayHaveRun(t *testing.T) {
	var s script
	c := s.connect(t, 200*time.Millisecond, "unavailable", "outcome_unknown", "ok")
	_, err := c.AppendWithKey(t.Context(), "s", nil, "key")
	visits := s.visited()
	if client.CodeOf(err) != client.OutcomeUnknown || len(visits) < 3 || slices.Contains(visits, "ok") {
		t.Errorf("got %v after %v", err, visits)
	}
}
