//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestAListThatIsCutShortSaysSo(t *testing.T) {
	const messages, entries, agents = 1005, 1005, 3
	n, err := host.New(host.Config{Listen: "127.0.0.1:0", Token: "t"})
	testkit.Check(t, err)
	testkit.Check(t, n.Start(t.Context()))
	defer func() { testkit.Check(t, n.Close()) }()
	c, err := client.New(client.Options{URL: n.URL(), Token: "t"})
	testkit.Check(t, err)

	var filling errgroup.Group
	filling.SetLimit(8)
	for range messages {
		filling.Go(func() error { _, err := c.Append(t.Context(), "s", []byte("x")); return err })
		filling.Go(func() error { _, err := c.Send(t.Context(), 1, "news", []byte("x")); return err })
	}
	for range entries {
		filling.Go(func() error { return c.RetryOutbox(t.Context()) }) // which the audit trail records
	}
	testkit.Check(t, filling.Wait())
	for i := range agents {
		_, err := c.Heartbeat(t.Context(), client.Heartbeat{AgentInfo: client.AgentInfo{ID: fmt.Sprint("agent", i)}}, 0)
		testkit.Check(t, err)
	}

	// list gives the number of items that a command prints, and what it says besides.
	list := func(command string) (count int, note string) {
		t.Helper()
		var stderr strings.Builder
		args := append(strings.Fields(command), "--json", "--url", n.URL(), "--token", "t")
		cmd := testkit.Command(t.TempDir(), testkit.Binary, args...)
		cmd.Stderr = &stderr
		output, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s: %v: %s", command, err, &stderr)
		}
		var items []any
		if json.Unmarshal(output, &items) != nil {
			var page struct{ Messages, Entries []any }
			testkit.Check(t, json.Unmarshal(output, &page))
			items = append(page.Messages, page.Entries...)
		}
		return len(items), stderr.String()
	}
	for _, want := range []struct {
		command string
		// rest is the number of items that the note's --after gives, or 0 if there must be no note.
		count, rest int
	}{
		{"stream read s", 1000, 5},
		{"stream read s --ordered", 1000, 5},
		{"stream read s --limit 0", messages, 0},
		{"stream read s --limit 1005", messages, 0},
		{"bus messages", 1000, 5},
		{"bus messages news --limit 0", messages, 0},
		{"agent list --limit 2", 2, 1},
		{"agent list", agents, 0},
		{"admin audit", 100, 100},
		{"admin audit --after 0 --limit 1002", 1002, 3},
		{"admin audit --limit 2000", entries, 0},
	} {
		count, note := list(want.command)
		rest := 0
		if match := regexp.MustCompile(`there are more: .*(--after \S+)`).FindStringSubmatch(note); match != nil {
			rest, _ = list(want.command + " " + strings.ReplaceAll(match[1], `"`, ""))
		}
		if count != want.count || rest != want.rest || (note == "") != (want.rest == 0) {
			t.Errorf("%+v gave %d, then %d, and said %q", want, count, rest, note)
		}
	}
}

func TestTheOutboxListsEveryPageOfDeadLetters(t *testing.T) {
	pages := map[string]string{"": `{"name":"first"}`, "first": `{"name":"second"}`}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"dead_letters":[%s]}`, pages[r.URL.Query().Get("after")])
	}))
	defer server.Close()
	ends(t, t.TempDir(), true, "second", "bus", "outbox", "--url", server.URL)
}
