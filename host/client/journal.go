package client

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies of the journal's routes, which docs/journal.md describes.
type (
	Bullet        = wire.Bullet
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

// Ingest stores events. One whose id is known is passed over, so it is safe to repeat.
func (c *Client) Ingest(ctx context.Context, events []Event) (Ingested, error) {
	return persist[Ingested](ctx, c, "/v1/journal/events", "", append([]Event{}, events...))
}

// IngestFrom stores the events of a file of any length, in batches. After an error, it
// gives the count of those before it, all of which are stored.
func (c *Client) IngestFrom(ctx context.Context, file io.Reader) (all Ingested, err error) {
	const batchCount, batchSize = 5000, 2 << 20
	var batch []Event
	size := 0
	flush := func() error {
		done, err := c.Ingest(ctx, batch)
		all.Stored, all.Duplicates, batch, size = all.Stored+done.Stored, all.Duplicates+done.Duplicates, nil, 0
		return err
	}
	err = document.ReadEvents(file, func(e Event) error {
		if batch, size = append(batch, e), size+len(e.Text)+len(e.Metadata); len(batch) == batchCount || size >= batchSize {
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

// Search finds events and summaries by their words. A limit of 0 means 20.
func (c *Client) Search(ctx context.Context, words string, limit int) (Hits, error) {
	return fetch[Hits](ctx, c, http.MethodGet, "/v1/journal/search"+pageQuery("", limit)+"&q="+url.QueryEscape(words), nil)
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
