package client_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// script is nodes that each answer in one way, and notes what they were sent.
type script struct {
	mu      sync.Mutex
	visits  []string
	keys    []string
	changes []string
}

func (s *script) visited() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.visits)
}

func (s *script) connect(t *testing.T, retryFor time.Duration, ways ...string) *client.Client {
	options := client.Options{RetryFor: retryFor, OnChange: func(c client.Connection) { s.changes = append(s.changes, fmt.Sprint(c.State, c.Generation)) }}
	for _, way := range ways {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.mu.Lock()
			if r.URL.Path != "/healthz" {
				s.visits, s.keys = append(s.visits, way), append(s.keys, r.Header.Get("Idempotency-Key"))
			}
			s.mu.Unlock()
			w.Header().Set("Meshhost-Generation", "7")
			switch way {
			case "ok":
				fmt.Fprint(w, `{"lines":[{"seq":5,"text":"line"}]}`)
			case "hang":
				<-r.Context().Done()
			case "drop":
				panic(http.ErrAbortHandler)
			default:
				w.WriteHeader(client.Code(way).Status())
				fmt.Fprintf(w, `{"error":{"code":%q}}`, way)
			}
		}))
		t.Cleanup(server.Close)
		options.URLs = append(options.URLs, server.URL)
	}
	c, err := client.New(options)
	testkit.Check(t, err)
	return c
}

func TestACallGoesRoundTheNodesUnderOneKey(t *testing.T) {
	var s script
	ways := []string{"drop", "unavailable", "hang", "outcome_unknown", "ok"}
	c := s.connect(t, 0, ways...)
	if state := c.Connection().State; state != client.Disconnected {
		t.Errorf("a new client is %s", state)
	}
	for range 2 {
		_, err := c.Call(t.Context(), client.Call{Pool: "p", Method: "m"})
		testkit.Check(t, err)
	}
	if keys := slices.Compact(s.keys); !slices.Equal(s.visits, append(ways, "ok")) || len(keys) != 2 || keys[0] == "" {
		t.Errorf("it visited %v with the keys %q", s.visits, keys)
	}
	if got, want := strings.Join(s.changes, ","), strings.Repeat("connecting0,disconnected0,", 4)+"connecting0,connected7"; got != want {
		t.Errorf("the states were %s", got)
	}
}

func TestWhatEndsACall(t *testing.T) {
	for _, c := range []struct {
		retryFor time.Duration
		to, ways string
		code     client.Code
		state    client.State
		reaches  bool // the last node
	}{
		{0, "", "plugin_error ok", client.PluginError, client.Connected, false},
		{50 * time.Millisecond, "", "unavailable unavailable", client.Unavailable, client.Failed, true},
		{time.Nanosecond, "", "outcome_unknown unavailable", client.OutcomeUnknown, client.Failed, true},
		{50 * time.Millisecond, "local", "outcome_unknown ok", client.OutcomeUnknown, client.Failed, false},
		{0, "physical:1", "drop ok", client.OutcomeUnknown, client.Failed, false},
		{0, "", "hang plugin_error", client.OutcomeUnknown, client.Connected, true},
		{0, "", "drop plugin_error", client.PluginError, client.Connected, true},
		{-1, "", "outcome_unknown ok", client.OutcomeUnknown, client.Failed, false},
		{-1, "", "unavailable ok", "", client.Connected, true},
	} {
		var s script
		ways := strings.Fields(c.ways)
		made := s.connect(t, c.retryFor, ways...)
		_, err := made.Call(t.Context(), client.Call{Pool: "p", Method: "m", To: c.to})
		if client.CodeOf(err) != c.code || made.Connection().State != c.state || slices.Contains(s.visited(), ways[1]) != c.reaches {
			t.Errorf("%+v gave %v in state %s, after %v", c, err, made.Connection().State, s.visited())
		}
	}
}

func TestAChangeIsNotSentTwice(t *testing.T) {
	var s script
	if _, err := s.connect(t, 0, "drop", "ok").Rollback(t.Context(), "m"); err == nil || len(s.visited()) != 1 {
		t.Errorf("got %v after %v", err, s.visited())
	}
}

func TestFollowingALogIsStreaming(t *testing.T) {
	var s script
	c := s.connect(t, 0, "ok")
	err := c.FollowLogs(t.Context(), "p", 1, func(client.LogLine) error { return context.Canceled })
	if got := strings.Join(s.changes, ","); !errors.Is(err, context.Canceled) || got != "connecting0,streaming7,connected7" {
		t.Errorf("got %v after %s", err, got)
	}
}
