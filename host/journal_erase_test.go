package host_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// summaries gives every version of every node, as text.
func (n node) summaries() string {
	n.t.Helper()
	page, err := n.TOC(n.t.Context(), "", "")
	testkit.Check(n.t, err)
	var text strings.Builder
	for _, listed := range page.Nodes {
		whole, _ := n.TOCNode(n.t.Context(), listed.ID, 0) // a cut may have replaced it since
		fmt.Fprintf(&text, "%+v\n", whole)
	}
	return text.String()
}

func TestADeletedSecretLeavesTheSummariesAndTheIndex(t *testing.T) {
	n := start(t, host.Config{Data: t.TempDir()})
	key := n.host.Token()
	n.ingest("The database is down.", "The database password is swordfish.", "The database is up again.")
	testkit.Check(t, n.RollUp(t.Context()))
	if year, err := n.TOCNode(t.Context(), "toc:year:2024", 0); !strings.Contains(fmt.Sprint(year), "swordfish") {
		t.Fatalf("the secret has not reached the year: %+v, %v", year, err)
	}

	n.answers(200, `{"deleted":1}`, key, "DELETE /v1/journal/events?event_id=e1&session_id=&from=&to=", "")
	if text := n.summaries(); strings.Contains(text, "swordfish") {
		t.Errorf("the summaries have the secret:\n%s", text)
	}
	n.finds("swordfish", "")
	n.answers(404, "no event", key, "GET /v1/journal/events/e1", "")
	n.answers(404, "was deleted", key, "GET /v1/journal/toc/toc:year:2024?version=2", "")
	n.answers(200, `{"deleted":0}`, key, "DELETE /v1/journal/events?event_id=e1", "")
	testkit.Eventually(t, "the year is summarized again without a rollup", func() bool {
		year, _ := n.TOCNode(t.Context(), "toc:year:2024", 0)
		return year.State == "complete" && year.Events == 2 && !year.Stale
	})

	n.answers(200, `{"deleted":2}`, key, "DELETE /v1/journal/events?session_id=s0&to=20240116", "")
	n.answers(200, `{"nodes":[]}`, key, "GET /v1/journal/toc", "")
	n.answers(200, `"events":0,"segments":0`, key, "GET /v1/stats", "")
	n.answers(200, "2 events deleted", key, "GET /v1/audit", "")
}

func TestADeletionWhoseConditionMayBeLostIsRefused(t *testing.T) {
	n := start(t, host.Config{})
	n.ingest("a", "b")
	for query, want := range map[string]string{
		"":                              "say which events",
		"session=s0&to=2025-01-01":      "no parameter",
		"session_id=&to=2025-01-01":     "session_id is empty",
		"event_id=&to=2025-01-01":       "event_id is empty",
		"session_id=s0&session_id=s1":   "session_id 2 times",
		"session_id=%zz&to=2025-01-01":  "malformed",
		"from=45306":                    "as Unix milliseconds is 1970-01-01T00:00:45Z",
		"to=17053110000000":             "as Unix milliseconds is 2510",
		"from=1805309200":               "looks like seconds",
		"session_id=s0;x&to=2025-01-01": "malformed",
	} {
		n.answers(400, want, n.host.Token(), "DELETE /v1/journal/events?"+query, "")
	}
	n.answers(400, "takes no body", n.host.Token(), "DELETE /v1/journal/events?to=2025-01-01", `{"event_id":"e0"}`)
	n.answers(413, "the limit is 100", n.host.Token(), "DELETE /v1/journal/events?"+strings.Repeat("event_id=e0&", 101), "")
	n.answers(400, "write months as days", n.host.Token(), "PUT /v1/journal/retention", `{"max_age":"6m"}`)
	n.answers(400, "max_age is missing", n.host.Token(), "PUT /v1/journal/retention", `{}`)
	n.answers(200, `"events":2`, n.host.Token(), "GET /v1/stats", "")
}

func TestEventsGoWhenTheirRetentionEnds(t *testing.T) {
	withJumpyNode(t, 0, func(t *testing.T, n jumpyNode) {
		testkit.Check(t, n.DeleteJob(t.Context(), "j")) // its ticks would only slow the test
		expect := func(want string) {
			t.Helper()
			page, err := n.Events(t.Context(), client.EventQuery{})
			got := ""
			for _, e := range page.Events {
				got += e.ID
			}
			if got != want || err != nil {
				t.Fatalf("the journal has %q, %v; want %q", got, err, want)
			}
		}
		events := []client.Event{
			{ID: "a", Time: time.Now().Add(-2 * time.Hour), Text: "Long ago."},
			{ID: "b", Time: time.Now().Add(-59 * time.Minute), Text: "A while ago."},
			{ID: "c", Time: time.Now(), Text: "Just now."},
		}
		_, err := n.Ingest(t.Context(), events)
		testkit.Check(t, err)
		done, err := n.SetJournalRetention(t.Context(), time.Hour)
		if kept, _ := n.JournalRetention(t.Context()); done.Deleted != 1 || kept != time.Hour {
			t.Fatalf("got %+v and %s, %v", done, kept, err)
		}
		if again, err := n.Ingest(t.Context(), events); again != (client.Ingested{Duplicates: 2, Expired: 1}) {
			t.Errorf("ingesting again gave %+v, %v", again, err)
		}

		n.pass(400*day, 30*time.Second)
		n.pass(0, 20*time.Second)
		expect("bc")
		first, err := n.Events(t.Context(), client.EventQuery{Limit: 1})
		testkit.Check(t, err)
		time.Sleep(7 * time.Minute)
		expect("c")
		if rest, err := n.Events(t.Context(), client.EventQuery{After: first.Next}); len(rest.Events) != 1 {
			t.Errorf("going on after an event that has expired gave %+v, %v", rest, err)
		}
		if text := n.summaries(); strings.Contains(text, "ago") || !strings.Contains(text, "Just now") {
			t.Errorf("the summaries are:\n%s", text)
		}
	})
}

func TestANodeThatHasJustStartedAppliesNoRetention(t *testing.T) {
	n := start(t, host.Config{})
	n.ingest("From 2024.")
	n.answers(200, `{"deleted":0,"pending":true}`, n.host.Token(), "PUT /v1/journal/retention", `{"max_age":"1d"}`)
	n.answers(200, `{"stored":1,"duplicates":0}`, n.host.Token(), "POST /v1/journal/events", `{"timestamp":"2024-01-01"}`)
}
