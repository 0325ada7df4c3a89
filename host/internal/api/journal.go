package api

import (
	"bytes"
	"cmp"
	"fmt"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/journal"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const maxEventsSize = 32 << 20

func (s *Server) journalRoutes() []endpoint {
	return []endpoint{
		{"POST /v1/journal/events", "Store one event, an array, or JSON Lines", calls, s.ingest, []wire.Event{}, wire.Ingested{}},
		{"GET /v1/journal/events?from&to&session_id&after&limit", "List events by time", reads, s.listEvents, nil, wire.EventPage{}},
		{"DELETE /v1/journal/events?event_id&session_id&from&to", "Erase events, and what summaries and the index hold of them",
			admin, s.deleteEvents, nil, wire.DeletedEvents{}},
		{"GET /v1/journal/events/:name", "Give an event", reads, s.getEvent, nil, wire.Event{}},
		{"GET /v1/journal/toc?level&parent&after&limit", "List summary nodes", reads, s.listTOC, nil, wire.TOC{}},
		{"GET /v1/journal/toc/:name?version", "Describe a summary node", reads, s.getTOCNode, nil, wire.TOCNode{}},
		{"GET /v1/journal/search?q&from&to&session_id&limit", "Search events and summaries",
			reads, s.search, nil, wire.Hits{}},
		{"GET /v1/journal/retention", "Tell how long events are kept", reads, s.getRetention, nil, wire.JournalRetention{}},
		{"PUT /v1/journal/retention", "Set how long events are kept, and erase older ones",
			admin, s.putRetention, wire.JournalRetention{}, wire.DeletedEvents{}},
		{"GET /v1/journal/outbox", "List the journal's unfinished work", reads, s.journalOutbox, nil, wire.JournalOutbox{}},
		{"POST /v1/journal/outbox/retry", "Retry what has failed", deploys, s.retryJournal, nil, nil},
		{"POST /v1/journal/rollup", "Run all rollups now", deploys, s.rollUp, nil, nil},
		{"POST /v1/journal/rebuild", "Make the index, or the summaries, anew", admin, s.rebuild, wire.Rebuild{}, nil},
		{"PUT /v1/journal/summarizer", "Choose the pool that summarizes", deploys, s.putSummarizer, wire.Summarizer{}, nil},
		{"GET /v1/stats", "Count what the node and the journal hold", reads, s.stats, nil, wire.Stats{}},
	}
}

func (s *Server) ingest(c echo.Context) error {
	return s.withBody(c, "the body", maxEventsSize, func(text []byte) error {
		var events []wire.Event
		if err := document.ReadEvents(bytes.NewReader(text), func(e wire.Event) error { events = append(events, e); return nil }); err != nil {
			return fmt.Errorf("%w; nothing was stored", err)
		} else if len(text) == 0 {
			return wire.Errorf(wire.Invalid, "the body is empty; send an event, an array of them, or JSON Lines")
		}
		done, err := s.Journal.Ingest(c.Request().Context(), events)
		return reply(c, done, err)
	})
}

// timeRange reads the parameters from and to.
func timeRange(c echo.Context) (times journal.TimeRange, err error) {
	times.From, err = timeParam(c, "from")
	if err != nil {
		return times, err
	}
	times.To, err = timeParam(c, "to")
	return times, err
}

// timeParam gives the zero time for a parameter that is missing or empty.
func timeParam(c echo.Context, name string) (time.Time, error) {
	if c.QueryParam(name) == "" {
		return time.Time{}, nil
	}
	at, err := document.ParseTime(c.QueryParam(name))
	if err != nil {
		return at, fmt.Errorf("%s: %w", name, err)
	}
	return at, nil
}

func (s *Server) listEvents(c echo.Context) (err error) {
	q := journal.EventQuery{Session: c.QueryParam("session_id"), After: c.QueryParam("after")}
	q.Limit, err = pageLimit(c)
	if err != nil {
		return err
	}
	q.TimeRange, err = timeRange(c)
	if err != nil {
		return err
	}
	page, err := s.Journal.Events(c.Request().Context(), q)
	return reply(c, page, err)
}

func (s *Server) getEvent(c echo.Context) error {
	event, err := s.Journal.Event(c.Request().Context(), c.Param("name"))
	return reply(c, event, err)
}

func (s *Server) listTOC(c echo.Context) error {
	limit, err := count(c, "limit")
	if err != nil {
		return err
	}
	page, err := s.Journal.TOC(c.Request().Context(), journal.TOCQuery{Level: c.QueryParam("level"), Parent: c.QueryParam("parent"), After: c.QueryParam("after"), Limit: limit})
	return reply(c, page, err)
}

func (s *Server) getTOCNode(c echo.Context) error {
	version, err := count(c, "version")
	if err != nil {
		return err
	}
	node, err := s.Journal.Node(c.Request().Context(), c.Param("name"), version)
	return reply(c, node, err)
}

func (s *Server) search(c echo.Context) error {
	limit, err := count(c, "limit")
	if err != nil {
		return err
	}
	times, err := timeRange(c)
	if err != nil {
		return err
	}
	q := journal.SearchQuery{Words: c.QueryParam("q"), Limit: limit, TimeRange: times, Session: c.QueryParam("session_id")}
	hits, err := s.Journal.Search(c.Request().Context(), q)
	return reply(c, hits, err)
}

func (s *Server) journalOutbox(c echo.Context) error {
	outbox, err := s.Journal.Outbox(c.Request().Context())
	return reply(c, outbox, err)
}

func (s *Server) retryJournal(c echo.Context) error {
	return noContent(c, s.Journal.RetryFailed(c.Request().Context()))
}

func (s *Server) rollUp(c echo.Context) (err error) {
	ctx, done := s.untilDraining(c)
	defer done()
	err = s.Deploy.Control.Barrier(ctx)
	for _, rollup := range journal.Rollups {
		err = cmp.Or(err, s.Journal.Roll(ctx, rollup.Level))
	}
	return noContent(c, err)
}

func (s *Server) rebuild(c echo.Context) error {
	rebuild := func(what wire.Rebuild) error { return noContent(c, s.Journal.Rebuild(c.Request().Context(), what)) }
	if c.Request().ContentLength == 0 {
		return rebuild(wire.Rebuild{})
	}
	return withJSON(s, c, smallBody, rebuild)
}

func (s *Server) putSummarizer(c echo.Context) error {
	return withJSON(s, c, smallBody, func(choice wire.Summarizer) error {
		return noContent(c, s.Journal.UseSummarizer(c.Request().Context(), choice.Pool))
	})
}

func (s *Server) stats(c echo.Context) error {
	counts, err := s.Journal.Stats(c.Request().Context())
	return reply(c, wire.Stats{Status: s.Status(), Disk: s.DiskUsage(), Journal: counts}, err)
}
