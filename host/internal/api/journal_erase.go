package api

import (
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/journal"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (s *Server) deleteEvents(c echo.Context) error {
	selection, err := selectedEvents(c)
	if err != nil {
		return err
	}
	ctx, done := s.untilDraining(c)
	defer done()
	deleted, err := s.Journal.Erase(ctx, selection)
	c.Set(detailKey, fmt.Sprintf("%d events deleted", deleted.Deleted))
	return reply(c, deleted, err)
}

// selectedEvents refuses a query in which a condition may have been lost, as by a misspelling or an
// unset variable. Passing over that condition would delete more than was meant.
func selectedEvents(c echo.Context) (journal.Selection, error) {
	var none journal.Selection
	query, err := url.ParseQuery(c.Request().URL.RawQuery)
	if err != nil {
		return none, wire.Errorf(wire.Invalid, "the query is malformed (%v); percent-encode its values", err)
	}
	if c.Request().ContentLength != 0 {
		return none, wire.Errorf(wire.Invalid, "this takes no body; say in the query which events to delete")
	}
	// A request that names its events can't delete others, so there an empty parameter does no harm.
	named := query.Get("event_id") != ""
	for name, values := range query {
		switch {
		case !slices.Contains([]string{"event_id", "session_id", "from", "to"}, name):
			return none, wire.Errorf(wire.Invalid,
				"there is no parameter %.40q; there are event_id, session_id, from and to", name)
		case len(values) > 1 && name != "event_id":
			return none, wire.Errorf(wire.Invalid, "the query gives %s %d times", name, len(values))
		case !named && slices.Contains(values, ""):
			return none, wire.Errorf(wire.Invalid, "%s is empty; give it a value, or leave it out", name)
		}
	}
	times, err := timeRange(c)
	if err != nil {
		return none, err
	}
	// Any digits are some number of milliseconds. If they were meant as a date, all events would be deleted.
	if err := requirePlausible("from", query.Get("from"), times.From); err != nil {
		return none, err
	}
	if err := requirePlausible("to", query.Get("to"), times.To); err != nil {
		return none, err
	}
	return journal.Selection{IDs: query["event_id"], Session: query.Get("session_id"), TimeRange: times}, nil
}

// requirePlausible refuses a time that is written as a number other than 0, and is far from our age.
func requirePlausible(name, text string, at time.Time) error {
	number, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	isMillis := err == nil && int64(number) == at.UnixMilli()
	if isMillis && number != 0 && (at.Year() < 1990 || at.Year() > 2200) {
		return wire.Errorf(wire.Invalid, "%s is %.40s, which as Unix milliseconds is %s; write the time in that form",
			name, text, at.Format(time.RFC3339))
	}
	return nil
}

func (s *Server) getRetention(c echo.Context) error {
	retention, err := s.Journal.Retention(c.Request().Context())
	return reply(c, retention, err)
}

func (s *Server) putRetention(c echo.Context) error {
	type body struct {
		MaxAge *wire.Duration `json:"max_age"`
	}
	return withJSON(s, c, smallBody, func(given body) error {
		if given.MaxAge == nil {
			return wire.Errorf(wire.Invalid, `max_age is missing; give "0s" to keep events for good`)
		}
		retention := wire.JournalRetention{MaxAge: *given.MaxAge}
		ctx, done := s.untilDraining(c)
		defer done()
		deleted, err := s.Journal.SetRetention(ctx, retention)
		c.Set(detailKey, fmt.Sprintf("max_age %s, %d events deleted", retention.MaxAge, deleted.Deleted))
		return reply(c, deleted, err)
	})
}
