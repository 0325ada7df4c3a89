package host_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// modelNode is a node whose journal is summarized by examples/llm-summarizer, which asks a mock.
type modelNode struct {
	node
	requests *atomic.Int64
	// refuse may answer a request in the model's place, and reports whether it has.
	refuse *atomic.Pointer[func(w http.ResponseWriter, asked string) bool]
	log    *nodeLog
}

// nodeLog keeps what a node logs.
type nodeLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *nodeLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *nodeLog) has(words string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), words)
}

func startWithModel(t *testing.T) modelNode {
	skipIfShort(t)
	n := modelNode{requests: new(atomic.Int64), refuse: new(atomic.Pointer[func(http.ResponseWriter, string) bool]), log: new(nodeLog)}
	model := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked, _ := io.ReadAll(r.Body)
		n.requests.Add(1)
		if refuse := n.refuse.Load(); refuse == nil || !(*refuse)(w, string(asked)) {
			fmt.Fprintf(w, `{"choices":[{"message":{"content":%q}}]}`, `{"title":"by a model","bullets":[{"text":"b"}]}`)
		}
	}))
	t.Cleanup(model.Close)
	n.node = start(t, host.Config{Logger: slog.New(slog.NewTextHandler(n.log, nil))})
	n.upload("llm", testkit.Plugin(t, "examples/llm-summarizer"))
	spec := client.PoolSpec{Module: "llm", Config: client.PluginConfig{"url": model.URL}, Allow: client.Allow{HTTP: []string{"127.0.0.1"}}}
	spec.Limits.Timeout = client.Duration(5 * time.Minute)
	spec.Retry.For, spec.Retry.MaxDelay = client.Duration(time.Hour), client.Duration(10*time.Millisecond)
	n.pool("llm", spec)
	testkit.Check(t, n.UseSummarizer(t.Context(), "llm"))
	return n
}

func (n modelNode) refuseWith(refuse func(w http.ResponseWriter, asked string) bool) {
	n.refuse.Store(&refuse)
}

// addSegments stores each text as a segment of its own, on a day of January 2024.
func (n modelNode) addSegments(day int, texts ...string) {
	n.t.Helper()
	var events []client.Event
	for hour, text := range texts {
		events = append(events, client.Event{ID: text, Time: time.Date(2024, 1, day, hour, 0, 0, 0, time.UTC), Text: text})
	}
	_, err := n.Ingest(n.t.Context(), events)
	testkit.Check(n.t, err)
}

// awaitStates waits until the nodes of a level are in these states.
func (n modelNode) awaitStates(level, want string) {
	n.t.Helper()
	testkit.Eventually(n.t, "the level "+level+" is "+want, func() bool {
		page, _ := n.TOC(n.t.Context(), level, "")
		var states []string
		for _, found := range page.Nodes {
			states = append(states, string(found.State))
		}
		return strings.Join(states, " ") == want
	})
}

func refuseFor(w http.ResponseWriter, status int, retryAfter string) bool {
	w.Header().Set("Retry-After", retryAfter)
	http.Error(w, "refused", status)
	return true
}

func TestSummariesFollowTheRetryPolicyAndTheModelsAdvice(t *testing.T) {
	n := startWithModel(t)

	// More than six failures set nothing aside, and an answer that can't be mended does so at once.
	var outage, rejected atomic.Int64
	n.refuseWith(func(w http.ResponseWriter, asked string) bool {
		switch {
		case strings.Contains(asked, "flaky") && outage.Add(1) <= 10:
			return refuseFor(w, http.StatusBadGateway, "")
		case strings.Contains(asked, "unwelcome"):
			rejected.Add(1)
			return refuseFor(w, http.StatusForbidden, "")
		}
		return false
	})
	n.addSegments(1, "flaky", "unwelcome")
	n.awaitStates("segment", "complete failed")
	n.answers(200, `"state":"set_aside","attempts":1`, n.host.Token(), "GET /v1/journal/outbox", "")
	if rejected.Load() != 1 || !n.log.has("will be tried again") || !n.log.has("is set aside") {
		t.Errorf("the unwelcome one was sent %d times, or the node's log lacks a warning", rejected.Load())
	}

	// A day that fails is tried again by itself, and the periods above it follow.
	var dayRequests atomic.Int64
	n.refuseWith(func(w http.ResponseWriter, _ string) bool {
		return dayRequests.Add(1) == 1 && refuseFor(w, http.StatusTooManyRequests, "1")
	})
	refused(t, n.RollUp(t.Context()), client.PluginError, "answered 429")
	n.awaitStates("year", "complete")

	// One refusal with a date holds back all segments, and rollups too, until an operator retries.
	before := n.requests.Load()
	n.refuseWith(func(w http.ResponseWriter, _ string) bool {
		return refuseFor(w, http.StatusServiceUnavailable, time.Now().Add(30*time.Minute).UTC().Format(http.TimeFormat))
	})
	n.addSegments(2, "first", "second", "third")
	n.awaitStates("segment", "complete failed failed draft draft")
	refused(t, n.RollUp(t.Context()), client.PluginError, "has asked for a pause until")
	if sent := n.requests.Load() - before; sent != 1 {
		t.Errorf("the model got %d requests", sent)
	}
	n.refuse.Store(nil)
	testkit.Check(t, n.RetryJournal(t.Context()))
	n.awaitStates("segment", "complete complete complete complete complete")
	n.awaitStates("day", "complete complete")
}

func TestTheExampleFitsASmallModelThatHasNoJSONMode(t *testing.T) {
	n := startWithModel(t)
	var overflows atomic.Int64
	n.refuseWith(func(w http.ResponseWriter, asked string) bool {
		var request struct {
			Messages       []struct{ Content string }
			MaxTokens      int `json:"max_tokens"`
			ResponseFormat any `json:"response_format"`
		}
		if json.Unmarshal([]byte(asked), &request) != nil || request.ResponseFormat != nil || request.MaxTokens == 0 {
			return refuseFor(w, http.StatusBadRequest, "")
		}
		// This model takes a token for every four bytes of ASCII, and one for each other byte.
		quarters := 4 * request.MaxTokens
		for _, message := range request.Messages {
			for _, b := range []byte(message.Content) {
				quarters += 1 + 3*int(b>>7)
			}
		}
		if quarters > 4*4000 {
			overflows.Add(1)
			http.Error(w, "the request exceeds the context size", http.StatusBadRequest)
			return true
		}
		const answer = "Here it is:\n```json\n" + `{"title":"fits","bullets":[{"text":"b","sources":[2]}]}` + "\n```"
		fmt.Fprintf(w, `{"choices":[{"message":{"content":%q}}]}`, answer)
		return true
	})
	// The largest event, and a full segment of short ones.
	morning := time.Date(2024, 1, 1, 9, 0, 0, 0, time.UTC)
	events := []client.Event{{ID: "huge", Time: morning, Text: strings.Repeat("ดิสก์ ", 256<<10/16)}}
	for i := range 300 {
		at := morning.Add(time.Hour + time.Duration(i)*time.Second)
		events = append(events, client.Event{Time: at, Text: fmt.Sprintf("第%d号服务器的磁盘已经写满了", i)})
	}
	_, err := n.Ingest(t.Context(), events)
	testkit.Check(t, err)
	n.awaitStates("segment", "complete complete")
	testkit.Check(t, n.RollUp(t.Context()))
	year, err := n.TOCNode(t.Context(), "toc:year:2024", 0)
	if err != nil || year.Title != "fits" || overflows.Load() != 0 {
		t.Errorf("got %+v, %v, after %d requests that were too long", year, err, overflows.Load())
	}
}

func TestTheStockSummarizerTitlesPeriodsByTheirContent(t *testing.T) {
	n := start(t, host.Config{})
	const body = "The export stalled for an hour because the archive bucket did\nnot accept any new uploads."
	subjects := []string{"Retry the archive upload", "Compress the archive", "Log each upload"}
	var events []client.Event
	for i, subject := range subjects {
		text := "Merge pull request #7 from kim/topic\n\n" + subject + "\n\n"
		if i == 0 {
			text += body + "\n\n"
		}
		text += "Fixes https://example.com/issues/7\nSigned-off-by: Kim Lee <kim@example.com>"
		events = append(events, client.Event{Time: time.Date(2024, time.Month(1+i), 9, 9, 0, 0, 0, time.UTC), Text: text})
	}
	_, err := n.Ingest(t.Context(), events)
	testkit.Check(t, err)
	modelNode{node: n}.awaitStates("segment", "complete complete complete")
	testkit.Check(t, n.RollUp(t.Context()))
	year, err := n.TOCNode(t.Context(), "toc:year:2024", 0)
	testkit.Check(t, err)

	var bullets []string
	for _, bullet := range year.Bullets {
		bullets = append(bullets, bullet.Text)
	}
	want := []string{subjects[0], strings.ReplaceAll(body, "\n", " "), subjects[1], subjects[2]}
	if year.Title != subjects[0] || !slices.Equal(bullets, want) || len(year.Keywords) == 0 {
		t.Errorf("got %+v", year)
	}
	for _, word := range year.Keywords {
		if !strings.Contains(strings.ToLower(strings.Join(want, " ")), word) || word == "com" {
			t.Errorf("the keyword %q is not from the content", word)
		}
	}
}

func TestASummarizerThatHangsHoldsUpOnlySummaries(t *testing.T) {
	n := startWithModel(t)
	n.addSegments(1, "early")
	n.awaitStates("segment", "complete")
	hanging, release := context.WithCancel(context.Background())
	defer release()
	n.refuseWith(func(http.ResponseWriter, string) bool { <-hanging.Done(); return false })
	n.answers(200, "", n.host.Token(), "POST /v1/jobs/rollup-day/run", "")
	n.awaitStates("day", "building")
	n.addSegments(2, "stuck")
	n.awaitStates("segment", "complete building")

	n.addSegments(3, "walrus")
	n.finds("walrus", "walrus")
	n.awaitStates("segment", "complete building draft")
	n.answers(200, "", n.host.Token(), "POST /v1/jobs/compaction/run", "")
	n.awaitJob("compaction", func(job client.Job) bool { return job.LastRun != nil })
	closed := make(chan error, 1)
	go func() { closed <- n.host.Close() }()
	testkit.Eventually(t, "the node has stopped", func() bool { return len(closed) > 0 })
	testkit.Check(t, <-closed)
}
