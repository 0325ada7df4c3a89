package journal

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A method goes through up to stepCount events, or until they reach stepSize.
const stepCount, stepSize = 1000, 1 << 20

// position orders events: by time, and then as they came.
type position struct {
	Micros int64  `json:"t"`
	Number uint64 `json:"n"`
}

func (p position) key() string { return feed.Number(uint64(p.Micros)) + feed.Number(p.Number) }

// inverted sorts the other way, so that a scan from it finds what comes before.
func (p position) inverted() string { return position{^p.Micros, ^p.Number}.key() }

func (p position) time() time.Time { return time.UnixMicro(p.Micros).UTC() }

// day is the UTC date, as keys have it.
func (p position) day() string { return p.time().Format(time.DateOnly) }

func (p position) compare(q position) int {
	return cmp.Or(cmp.Compare(p.Micros, q.Micros), cmp.Compare(p.Number, q.Number))
}

func (p position) before(q position) bool { return p.compare(q) < 0 }

const positionSize = 16

func positionOf(key string) position {
	return position{int64(binary.BigEndian.Uint64([]byte(key))), binary.BigEndian.Uint64([]byte(key[8:]))}
}

func splitEvent(value []byte) (tokens int, text json.RawMessage) {
	d := codec.Decoder{Rest: value}
	return int(d.Uint()), d.Rest
}

func decodeEvent(t *system.Txn, value []byte) (e wire.Event) {
	_, text := splitEvent(value)
	t.Decode(text, &e)
	e.Metadata = wire.Listable(e.Metadata)
	return e
}

// TimeRange is the times from one until before another. A zero time is no limit.
type TimeRange struct{ From, To time.Time }

func (r TimeRange) has(at time.Time) bool {
	return !at.Before(r.From.Truncate(time.Microsecond)) && (r.To.IsZero() || at.Before(r.To))
}

// startKey is where a scan of the range's events starts.
func (r TimeRange) startKey() string { return position{Micros: max(r.From.UnixMicro(), 0)}.key() }

// EventQuery asks for a page of events. Zero fields are no limit.
type EventQuery struct {
	TimeRange
	Session string
	// After is the Next of a page, or an event's id.
	After string
	Limit int
}

// Events gives a page, by time.
func (s *Service) Events(ctx context.Context, q EventQuery) (wire.EventPage, error) {
	all := wire.EventPage{Events: []wire.Event{}}
	const maxSteps = 16
	for range maxSteps {
		page, err := s.events(ctx, q)
		all.Events, all.Next = append(all.Events, page.Events...), page.Next
		if q.After, q.Limit = page.Next, q.Limit-len(page.Events); err != nil || page.Next == "" || q.Limit == 0 {
			return all, err
		}
	}
	return all, nil
}

func runEvents(t *system.Txn, q EventQuery) (page wire.EventPage, _ error) {
	start := q.startKey()
	if q.After != "" {
		at, err := positionAfter(t, q.After)
		if err != nil {
			return page, err
		}
		start = max(start, at.key()+"\x00")
	}
	all := loadTotals(t)
	seen, size := 0, 0
	t.Scan(keyEvent, start, func(key string, value []byte) bool {
		if !q.has(positionOf(key).time()) {
			return false
		}
		e := decodeEvent(t, value)
		if q.Session == "" || e.SessionID == q.Session {
			page.Events = append(page.Events, e)
		}
		if seen, size = seen+1, size+len(value); seen == stepCount || size >= stepSize || len(page.Events) == q.Limit {
			page.Next = e.ID
			// An id is no use once its event is deleted, so a journal that deletes gives a position.
			if all.Erased > 0 || all.MaxAge > 0 {
				page.Next = cursorPrefix + hex.EncodeToString([]byte(key))
			}
		}
		return page.Next == ""
	})
	return page, nil
}

const cursorPrefix = "at-"

// positionAfter reads an EventQuery's After.
func positionAfter(t *system.Txn, after string) (position, error) {
	if key, found := t.Get(keyID + after); found {
		return positionOf(string(key)), nil
	}
	digits, isCursor := strings.CutPrefix(after, cursorPrefix)
	if at, valid := positionOfDocument(digits); isCursor && valid {
		return at, nil
	}
	return position{}, wire.Errorf(wire.NotFound,
		"there is no event %.80q to go on after; if it was deleted, give its time as from", after)
}

// Event gives one by its id.
func (s *Service) Event(ctx context.Context, id string) (wire.Event, error) { return s.event(ctx, id) }

func runEvent(t *system.Txn, id string) (wire.Event, error) {
	at, found := t.Get(keyID + id)
	if !found {
		return wire.Event{}, wire.Errorf(wire.NotFound, "there is no event %.80q", id)
	}
	value, _ := t.Get(keyEvent + string(at))
	return decodeEvent(t, value), nil
}
