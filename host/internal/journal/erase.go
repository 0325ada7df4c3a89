package journal

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxErasedIDs bounds the ids of one Selection, all of which are erased in one transaction.
const maxErasedIDs = 100

// Selection picks the events that meet all of its fields. Zero fields are no limit.
type Selection struct {
	IDs     []string
	Session string
	TimeRange
}

func (q Selection) has(e wire.Event, at position) bool {
	return q.TimeRange.has(at.time()) && (q.Session == "" || e.SessionID == q.Session)
}

// Erase deletes events, and returns once no summary or search has anything of them.
// If it is cut short, the journal's owner still clears the summaries of the events that are gone.
func (s *Service) Erase(ctx context.Context, q Selection) (wire.DeletedEvents, error) {
	var done wire.DeletedEvents
	if len(q.IDs) == 0 && q.Session == "" && q.TimeRange == (TimeRange{}) {
		return done, wire.Errorf(wire.Invalid, "say which events to delete: by their ids, their session or their times")
	}
	if len(q.IDs) > maxErasedIDs {
		return done, wire.Errorf(wire.TooLarge, "there are %d ids; the limit is %d at a time", len(q.IDs), maxErasedIDs)
	}
	if err := s.requireUpgrade(ctx, "events can't be deleted"); err != nil {
		return done, err
	}

	err := s.eraseAll(ctx, q, &done)
	if err != nil && done.Deleted > 0 {
		return done, wire.Errorf(wire.OutcomeUnknown, "%d events are deleted, and repeating the request finishes it: %v",
			done.Deleted, err)
	}
	return done, err
}

func (s *Service) eraseAll(ctx context.Context, q Selection, done *wire.DeletedEvents) error {
	for step, more := (eraseStep{Selection: q}), true; more; {
		out, err := s.erase(ctx, step)
		if err != nil {
			return err
		}
		done.Deleted += out.Deleted
		step.After, more = out.Reached, out.More
	}
	if err := repeat(ctx, s.purge); err != nil {
		return fmt.Errorf("clear the summaries: %w", err)
	}
	return nil
}

// repeat calls a method until it reports that it found no work.
func repeat(ctx context.Context, step system.Func[system.None, bool]) error {
	for {
		worked, err := step(ctx, system.None{})
		if err != nil || !worked {
			return err
		}
	}
}

// requireUpgrade refuses what a node of protocol 1 would get wrong if it came to own the journal.
func (s *Service) requireUpgrade(ctx context.Context, refusal string) error {
	if s.Control.Catalog().Protocol() > 1 {
		return nil
	}
	if err := s.Control.Barrier(ctx); err != nil {
		return err
	}
	if s.Control.Catalog().Protocol() == 1 {
		return wire.Errorf(wire.Conflict, "%s until every node of the cluster is upgraded", refusal)
	}
	return nil
}

// eraseStep goes on with a Selection past a position.
type eraseStep struct {
	Selection
	After position
}

type erased struct {
	Deleted int
	// More says that events past Reached are still to be looked at.
	More    bool
	Reached position
}

// runErase deletes a step's worth of the selected events. What the summaries hold of them is left to runPurge.
func runErase(t *system.Txn, step eraseStep) (out erased, _ error) {
	for _, id := range step.IDs {
		key, found := t.Get(keyID + id)
		if !found {
			continue
		}
		at := positionOf(string(key))
		value, _ := t.Get(keyEvent + at.key())
		if step.has(decodeEvent(t, value), at) {
			t.Delete(keyID + id)
			removeEvents(t, []position{at})
			out.Deleted++
		}
	}
	if len(step.IDs) > 0 {
		return out, nil
	}

	var selected []position
	seen, size := 0, 0
	t.Scan(keyEvent, max(step.startKey(), step.After.key()+"\x00"), func(key string, value []byte) bool {
		at := positionOf(key)
		if !step.TimeRange.has(at.time()) {
			return false
		}
		e := decodeEvent(t, value)
		if step.has(e, at) {
			t.Delete(keyID + e.ID)
			selected = append(selected, at)
		}
		seen++
		size += len(value)
		out.Reached, out.More = at, seen == stepCount || size >= stepSize
		return !out.More
	})
	removeEvents(t, selected)
	out.Deleted = len(selected)
	return out, nil
}

// removeEvents takes positions in their order, and puts what follows from their removal in the outbox.
func removeEvents(t *system.Txn, positions []position) {
	if len(positions) == 0 {
		return
	}
	removed := change{Erases: true}
	days := map[string][]position{}
	for _, at := range positions {
		t.Delete(keyEvent + at.key())
		removed.Events = append(removed.Events, at.key()...)
		days[at.day()] = append(days[at.day()], at)
	}
	for day, ofDay := range days {
		events := span{From: ofDay[0], To: ofDay[len(ofDay)-1]}
		removed.Nodes = append(removed.Nodes, invalidateSegments(t, ofDay)...)
		markUncut(t, day, events)
		markUnpurged(t, day, events.To)
	}
	editTotals(t, func(all *totals) {
		all.Events -= len(positions)
		all.Erased += len(positions)
		all.Segments -= len(removed.Nodes)
		// A summarizer's error may quote what it was given.
		all.Hold.Error = ""
	})
	removed.log(t)
}

// invalidateSegments outdates the segments that had some erased events of one day. A segment is named after its
// first event, so one that has lost that is dropped. It gives the ids of those.
func invalidateSegments(t *system.Txn, erased []position) (dropped []string) {
	first, last := erased[0], erased[len(erased)-1]
	dayStart := position{Micros: last.time().Truncate(24 * time.Hour).UnixMicro()}
	startsBefore(t, last, dayStart, func(start position, id string) bool {
		h, _ := loadHead(t, id)
		next, lostFirst := slices.BinarySearchFunc(erased, start, position.compare)
		switch {
		case lostFirst:
			t.Delete(keyStart + start.inverted())
			h.drop(t)
			dropped = append(dropped, id)
		case !h.Span.To.before(erased[next]):
			h.outdate(t, "")
		}
		return first.before(start)
	})
	return dropped
}
