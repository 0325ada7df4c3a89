package client

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies of the journal's routes, which docs/journal.md describes.
type (
	Bullet        = wire.Bullet
	DeletedEvents = wire.DeletedEvents
	Event         = wire.Event
	EventPage     = wire.EventPage
	Hit           = wire.Hit
	Hits          = wire.Hits
	Ingested      = wire.Ingested
	JournalOutbox = wire.JournalOutbox
	Stats         = wire.Stats
	Summary       = wire.Summary
	TOC           = wire.TOC
	TOCNode       = wire.TOCNode
)

// Ingest stores events, and is safe to repeat. An event whose id is known is not stored: it counts among
// the Duplicates if it is the same, and otherwise among the Conflicts, which are no error.
func (c *Client) Ingest(ctx context.Context, events []Event) (Ingested, error) {
	return persist[Ingested](ctx, c, "/v1/journal/events", "", append([]Event{}, events...))
}

// IngestFrom stores the events of a file of any length, in batches. After an error, it gives the counts of
// those before it. It keeps a hash of each event that has no id, to tell equal lines apart across batches.
func (c *Client) IngestFrom(ctx context.Context, file io.Reader) (all Ingested, err error) {
	const batchCount, batchSize = 5000, 2 << 20
	var batch []Event
	size := 0
	flush := func() error {
		done, err := c.Ingest(ctx, batch)
		all.Add(done)
		batch, size = nil, 0
		return err
	}
	ids := document.EventIDs{}
	err = document.ReadEvents(file, func(e Event) error {
		// Marshalling will escape the metadata so, and the id must be the one that a node gives to what it receives.
		var escaped bytes.Buffer
		json.HTMLEscape(&escaped, e.Metadata)
		e.Metadata = escaped.Bytes()
		if err := ids.Assign(&e); err != nil {
			return err
		}
		batch = append(batch, e)
		size += len(e.Text) + len(e.Metadata)
		if len(batch) == batchCount || size >= batchSize {
			return flush()
		}
		return nil
	})
	if len(batch) > 0 {
		if err := flush(); err != nil {
			return all, err
		}
	}
	return all, err
}

// EventQuery picks events. From and To are times as an event's timestamp is written.
type EventQuery struct {
	From, To, SessionID, After string
	Limit                      int
}

// Events gives a page of events, by time.
func (c *Client) Events(ctx context.Context, q EventQuery) (EventPage, error) {
	query := url.Values{"from": {q.From}, "to": {q.To}, "session_id": {q.SessionID}}
	return fetch[EventPage](ctx, c, http.MethodGet, "/v1/journal/events"+pageQuery(q.After, q.Limit)+"&"+query.Encode(), nil)
}

// TOC gives a page of summary nodes of one level, or of all if that is empty.
func (c *Client) TOC(ctx context.Context, level, after string) (TOC, error) {
	return fetch[TOC](ctx, c, http.MethodGet, "/v1/journal/toc"+pageQuery(after, 0)+"&level="+url.QueryEscape(level), nil)
}

// TOCNode describes a summary node, with its latest version if version is 0.
func (c *Client) TOCNode(ctx context.Context, id string, version int) (TOCNode, error) {
	path := "/v1/journal/toc/" + url.PathEscape(id)
	if version != 0 {
		path += "?version=" + strconv.Itoa(version)
	}
	return fetch[TOCNode](ctx, c, http.MethodGet, path, nil)
}

// SearchQuery asks for the best matches of some words. From and To are times as an event's timestamp
// is written. Empty fields are no limit, and a Limit of 0 means 20.
type SearchQuery struct {
	Words, From, To, SessionID string
	Limit                      int
}

// Search is SearchJournal without filters.
func (c *Client) Search(ctx context.Context, words string, limit int) (Hits, error) {
	return c.SearchJournal(ctx, SearchQuery{Words: words, Limit: limit})
}

// SearchJournal finds events and summaries by their words.
func (c *Client) SearchJournal(ctx context.Context, q SearchQuery) (Hits, error) {
	query := url.Values{"q": {q.Words}, "from": {q.From}, "to": {q.To}, "session_id": {q.SessionID}}
	return fetch[Hits](ctx, c, http.MethodGet, "/v1/journal/search"+pageQuery("", q.Limit)+"&"+query.Encode(), nil)
}

// EventSelection picks the events that meet all of its fields that are not empty. One at least must be set.
type EventSelection struct {
	IDs                 []string
	SessionID, From, To string
}

// DeleteEvents erases events, and what summaries and the index hold of them.
func (c *Client) DeleteEvents(ctx context.Context, selected EventSelection) (DeletedEvents, error) {
	query := url.Values{"event_id": selected.IDs}
	for name, value := range map[string]string{"session_id": selected.SessionID, "from": selected.From, "to": selected.To} {
		if value != "" {
			query.Set(name, value)
		}
	}
	return fetch[DeletedEvents](ctx, c, http.MethodDelete, "/v1/journal/events?"+query.Encode(), nil)
}

// JournalRetention tells how long after its timestamp an event is kept. Zero means for good.
func (c *Client) JournalRetention(ctx context.Context) (time.Duration, error) {
	retention, err := fetch[wire.JournalRetention](ctx, c, http.MethodGet, "/v1/journal/retention", nil)
	return time.Duration(retention.MaxAge), err
}

// SetJournalRetention sets that time, and erases the events that are older.
func (c *Client) SetJournalRetention(ctx context.Context, maxAge time.Duration) (DeletedEvents, error) {
	body, err := json.Marshal(wire.JournalRetention{MaxAge: wire.Duration(maxAge)})
	if err != nil {
		return DeletedEvents{}, err
	}
	return fetch[DeletedEvents](ctx, c, http.MethodPut, "/v1/journal/retention", body)
}

// JournalOutbox lists the journal's unfinished work.
func (c *Client) JournalOutbox(ctx context.Context) (JournalOutbox, error) {
	return fetch[JournalOutbox](ctx, c, http.MethodGet, "/v1/journal/outbox", nil)
}

// order sends a request that has no reply.
func (c *Client) order(ctx context.Context, method, path string, value any) (err error) {
	var body []byte
	if value != nil {
		body, err = json.Marshal(value)
	}
	if err == nil {
		_, err = c.manage(ctx, method, path, body)
	}
	return err
}

// RetryJournal makes what has failed, or is set aside, pending again.
func (c *Client) RetryJournal(ctx context.Context) error {
	return c.order(ctx, http.MethodPost, "/v1/journal/outbox/retry", nil)
}

// RollUp summarizes all closed periods now.
func (c *Client) RollUp(ctx context.Context) error {
	return c.order(ctx, http.MethodPost, "/v1/journal/rollup", nil)
}

// Rebuild starts making the search index anew, or else all summaries.
func (c *Client) Rebuild(ctx context.Context, summaries bool) error {
	return c.order(ctx, http.MethodPost, "/v1/journal/rebuild", wire.Rebuild{Summaries: summaries})
}

// UseSummarizer has a pool write the summaries, or with "" the stock module.
func (c *Client) UseSummarizer(ctx context.Context, pool string) error {
	return c.order(ctx, http.MethodPut, "/v1/journal/summarizer", wire.Summarizer{Pool: pool})
}

// Stats counts what the node and the journal hold.
func (c *Client) Stats(ctx context.Context) (Stats, error) {
	return fetch[Stats](ctx, c, http.MethodGet, "/v1/stats", nil)
}
