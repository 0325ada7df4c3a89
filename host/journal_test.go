package host_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func (n node) ingest(texts ...string) {
	n.t.Helper()
	var lines string
	for i, text := range texts {
		lines += fmt.Sprintf(`{"event_id":"e%d","session_id":"s%d","timestamp":"2024-01-15 09:%02d:00","text":%q}`+"\n", i, i%2, i, text)
	}
	n.answers(200, "stored", n.host.Token(), "POST /v1/journal/events", lines)
}

func (n node) finds(words, want string) {
	n.t.Helper()
	found, err := n.Search(n.t.Context(), words, 0)
	var ids []string
	for _, hit := range found.Hits {
		ids = append(ids, hit.EventID+hit.NodeID)
	}
	if strings.Join(ids, " ") != want || err != nil || found.Partial {
		n.t.Errorf("%s found %+v, %v; want %s", words, found, err, want)
	}
}

func (n node) awaitSegment(state, title string) (segment client.TOCNode) {
	n.t.Helper()
	testkit.Eventually(n.t, "the segment is "+state+" as "+title, func() bool {
		if page, _ := n.TOC(n.t.Context(), "segment", ""); len(page.Nodes) > 0 {
			segment = page.Nodes[0]
		}
		return string(segment.State) == state && strings.Contains(segment.Title, title)
	})
	return segment
}

func TestEventsAreStoredOnceAndReadByTime(t *testing.T) {
	n := start(t, host.Config{})
	key := n.host.Token()
	n.answers(200, `{"hits":[]}`, key, "GET /v1/journal/search?q=x", "")
	n.answers(400, "line 2: the event has no timestamp; nothing was stored", key, "POST /v1/journal/events", "{\"timestamp\":1}\n{}")
	n.ingest("a", "b", "c", "d")
	n.answers(200, `{"stored":1,"duplicates":1}`, key, "POST /v1/journal/events",
		`[{"event_id":"e0","session_id":"s0","timestamp":"2024-01-15T09:00:00Z","text":"a"},{"timestamp":2}]`)
	for q, want := range map[client.EventQuery]string{
		{}: "abcd", {From: "2024-01-15 09:01", To: "1705309380000"}: "bc", {SessionID: "s1"}: "bd", {After: "e0", Limit: 2}: "bc>e2",
	} {
		page, err := n.Events(t.Context(), q)
		got := ""
		for _, e := range page.Events {
			got += e.Text
		}
		if got = strings.TrimSuffix(got+">"+page.Next, ">"); got != want {
			t.Errorf("%+v gave %s, %v", q, got, err)
		}
	}
	n.answers(200, `"text":"a"`, key, "GET /v1/journal/events/e0", "")
	for path, want := range map[string]string{"events?from=soon": "not a time", "search?q=": "q must", "toc?level=hour": "level is", "toc/x?version=0": "version is"} {
		n.answers(400, want, key, "GET /v1/journal/"+path, "")
	}
	n.answers(404, "toc:day:2024-01-15", key, "GET /v1/journal/toc/monday", "")
}

func TestSearchTakesAnyScriptAndOutlivesItsIndex(t *testing.T) {
	config := host.Config{Data: t.TempDir()}
	n := start(t, config)
	n.ingest("We deployed the cache, and then went on to many other things for the rest of the day.", "Deploy, deploy, deploy!", "数据库连接超时", "Сервер НЕДОСТУПЕН", "เซิร์ฟเวอร์ล่มเมื่อเช้า", "a title:x +y", "ខ្ញុំស្រលាញ់កម្ពុជា")
	check := func() {
		t.Helper()
		for words, want := range map[string]string{"deploying": "e1 e0", "连接": "e2", "недоступен": "e3", "ล่ม": "e4", "កម្ពុជា": "e6", `-title:x "(`: "e5", "absent": ""} {
			n.finds(words, want)
		}
	}
	check()
	n.answers(200, "", n.host.Token(), "POST /v1/jobs/rollup-day/run", "")
	testkit.Eventually(t, "the day is summarized", func() bool {
		day, _ := n.TOCNode(t.Context(), "toc:day:2024-01-15", 0)
		return day.State == "complete"
	})
	check()
	testkit.Check(t, n.Rebuild(t.Context(), false))
	check()
	index := filepath.Join(config.Data, "index")
	for _, harm := range []func() error{
		func() error { return nil },
		func() error { return os.RemoveAll(index) },
		func() error { return os.Remove(filepath.Join(index, "FORMAT")) },
		func() error {
			return os.WriteFile(filepath.Join(index, "store", "root.bolt"), []byte(strings.Repeat("junk", 9000)), 0o600)
		},
	} {
		testkit.Check(t, n.host.Close())
		testkit.Check(t, harm())
		n = start(t, config)
		check()
	}
}

func TestSummarizersAreSwappedLive(t *testing.T) {
	skipIfShort(t)
	n := start(t, host.Config{})
	n.upload("probe", testkit.Probe(t))
	n.upload("counter", testkit.Plugin(t, "examples/counter"))
	n.pool("counter", client.PoolSpec{Module: "counter"})
	refused(t, n.UseSummarizer(t.Context(), "counter"), client.Invalid, "no summarize callback")
	refused(t, n.UseSummarizer(t.Context(), "nothing"), client.NotFound, "no pool")
	n.pool("own", client.PoolSpec{Module: "probe", Config: client.PluginConfig{"summarize": "fail"}})
	testkit.Check(t, n.UseSummarizer(t.Context(), "own"))
	n.ingest("The disk is full.", "The disk was replaced.")
	n.awaitSegment("failed", "")
	n.answers(200, `"action":"UpdateToc"`, n.host.Token(), "GET /v1/journal/outbox", "")
	n.pool("own", client.PoolSpec{Module: "probe", Config: client.PluginConfig{"title": "mended"}})
	n.awaitSegment("complete", "mended segment 2")

	model := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if asked, _ := io.ReadAll(r.Body); r.Header.Get("Authorization") != "Bearer key" || !strings.Contains(string(asked), "was replaced") {
			http.Error(w, "not as expected", http.StatusBadRequest)
			return
		}
		fmt.Fprintf(w, `{"choices":[{"message":{"content":%q}}]}`, `{"title":"by a model","bullets":[{"text":"b","sources":["e1","2"]}],"keywords":["disk"]}`)
	}))
	defer model.Close()
	n.upload("llm", testkit.Plugin(t, "examples/llm-summarizer"))
	n.pool("llm", client.PoolSpec{Module: "llm", Config: client.PluginConfig{"url": model.URL + "/v1/chat/completions", "model": "m"},
		Allow: client.Allow{HTTP: []string{"127.0.0.1"}, Secrets: map[string]string{"api_key": "key"}}})
	testkit.Check(t, n.UseSummarizer(t.Context(), "llm"))
	testkit.Check(t, n.Rebuild(t.Context(), true))
	segment := n.awaitSegment("complete", "by a model")
	n.finds("model", segment.ID)
	old, err := n.TOCNode(t.Context(), segment.ID, 2)
	if fmt.Sprint(segment.Bullets) != "[{b [e1]}]" || old.Title != "mended segment 2" || len(old.Versions) != 3 {
		t.Errorf("got %+v, and before it %+v, %v", segment, old, err)
	}
}

func TestEqualLinesAreSeparateEventsAndReusedIDsAreConflicts(t *testing.T) {
	n := start(t, host.Config{})
	ingest := func(file string, want client.Ingested) {
		t.Helper()
		if got, err := n.IngestFrom(t.Context(), strings.NewReader(file)); got != want || err != nil {
			t.Errorf("%.200s gave %+v, %v", file, got, err)
		}
	}
	// The equal lines are in different batches.
	line := `{"timestamp":"2024-02-01T09:00:00Z","text":"a <b>","metadata":{"z":"<","a": 1}}` + "\n"
	file := line + strings.Repeat(`{"timestamp":5}`+"\n", 5000) + line
	ingest(file, client.Ingested{Stored: 5002})
	ingest(file, client.Ingested{Duplicates: 5002})
	n.answers(200, `{"stored":1,"duplicates":5000}`, n.host.Token(), "POST /v1/journal/events",
		strings.Repeat(`{"timestamp":5}`, 5001))
	// The first release gave that line this id, so a file that it has stored adds only its repeats.
	n.answers(200, "a ", n.host.Token(), "GET /v1/journal/events/fe620e4f2232e5998666b59f60d2e0d6", "")
	n.answers(200, "a ", n.host.Token(), "GET /v1/journal/events/fe620e4f2232e5998666b59f60d2e0d6-2", "")

	ingest(`{"event_id":"1","timestamp":"2024-02-01T10:00:00Z","text":"x","metadata":{"a":"é","n":9007199254740992}}
		{"event_id":"1","timestamp":"2024-02-01T11:00:00+01:00","text":"x","metadata":{"n":9007199254740992,"a":"\u00e9"}}
		{"event_id":"1","timestamp":"2024-02-01T10:00:00Z","text":"x","metadata":{"a":"é","n":9007199254740993}}
		{"event_id":"2","timestamp":7,"session_id":"a"}
		{"event_id":"2","timestamp":7,"session_id":"b"}
		{"event_id":"2","timestamp":8,"session_id":"a"}`,
		client.Ingested{Stored: 2, Duplicates: 1, Conflicts: 3, FirstConflict: "1"})
	n.answers(200, `"session_id":"a"`, n.host.Token(), "GET /v1/journal/events/2", "")
}

func TestSearchFiltersByTimeAndSession(t *testing.T) {
	n := start(t, host.Config{})
	n.ingest("disk", "disk full", "disk and more", "the last disk of all that there are")
	testkit.Check(t, n.RollUp(t.Context()))
	for q, want := range map[client.SearchQuery]string{
		{}:                                       "e0 e1 e2 e3",
		{From: "2024-01-15 09:02", Limit: 1}:     "e2",
		{To: "20240115090200"}:                   "e0 e1",
		{SessionID: "s1"}:                        "e1 e3",
		{SessionID: "s1", From: "20240115T0902"}: "e3",
		{SessionID: "S1"}:                        "",
		{From: "20240116"}:                       "",
	} {
		q.Words = "disk"
		found, err := n.SearchJournal(t.Context(), q)
		var ids []string
		for _, hit := range found.Hits {
			ids = append(ids, hit.EventID+hit.NodeID)
		}
		if strings.Join(ids, " ") != want || err != nil {
			t.Errorf("%+v found %v, %v", q, ids, err)
		}
	}
	n.answers(400, "from: 1705309200 looks like seconds", n.host.Token(), "GET /v1/journal/search?q=x&from=1705309200", "")
	n.answers(400, "to: 2024 could be a year", n.host.Token(), "GET /v1/journal/events?to=2024", "")
}

func TestALongOutboxSaysThatItIsCutShort(t *testing.T) {
	n := start(t, host.Config{})
	// Days that have not ended stay in the outbox.
	var events []client.Event
	for i := range 201 {
		events = append(events, client.Event{Time: time.Now().Add(time.Duration(i) * day)})
	}
	_, err := n.Ingest(t.Context(), events[:1])
	testkit.Check(t, err)
	if outbox, err := n.JournalOutbox(t.Context()); outbox.More || len(outbox.Entries) == 0 {
		t.Errorf("got %+v, %v", outbox, err)
	}
	_, err = n.Ingest(t.Context(), events)
	testkit.Check(t, err)
	testkit.Eventually(t, "the first 200 periods are listed", func() bool {
		outbox, _ := n.JournalOutbox(t.Context())
		return outbox.More && len(outbox.Entries) == 200
	})
}
