package journal

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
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

func (p position) before(q position) bool {
	return p.Micros < q.Micros || p.Micros == q.Micros && p.Number < q.Number
}

const positionSize = 16

func positionOf(key string) position {
	return position{int64(binary.BigEndian.Uint64([]byte(key))), binary.BigEndian.Uint64([]byte(key[8:]))}
}

// entry is an event as the node where it came in has prepared it.
type entry struct {
	ID     string
	Micros int64
	Value  []byte
}

func newEntry(e wire.Event) (entry, error) {
	e.Time = e.Time.UTC()
	text, err := system.Marshal(e)
	if e.ID == "" && err == nil { // so that the same file can be ingested twice
		hash := sha256.Sum256(text)
		e.ID = hex.EncodeToString(hash[:16])
		return newEntry(e)
	}
	return entry{e.ID, e.Time.UnixMicro(), append(codec.AppendUints(nil, uint64(tokens(e.Text))), text...)}, err
}

func splitEvent(value []byte) (tokens int, text json.RawMessage) {
	d := codec.Decoder{Rest: value}
	return int(d.Uint()), d.Rest
}

func decodeEvent(t *system.Txn, value []byte) (e wire.Event) {
	_, text := splitEvent(value)
	t.Decode(text, &e)
	return e
}

func runIngest(t *system.Txn, batch []entry) (out wire.Ingested, _ error) {
	count, days := loadTotals(t).Events, map[string]span{}
	var added change
	for _, e := range batch {
		if _, known := t.Get(keyID + e.ID); known {
			out.Duplicates++
			continue
		}
		out.Stored++
		at := position{e.Micros, uint64(count + out.Stored)}
		t.Put(keyEvent+at.key(), e.Value)
		t.Put(keyID+e.ID, []byte(at.key()))
		added.Events = append(added.Events, at.key()...)
		day := at.time().Format(time.DateOnly)
		days[day] = days[day].with(at)
	}
	if out.Stored == 0 {
		return out, nil
	}
	for day, uncut := range days {
		var old span
		t.Load(keyUncut+day, &old)
		t.Save(keyUncut+day, old.with(uncut.From).with(uncut.To))
	}
	editTotals(t, func(all *totals) { all.Events += out.Stored })
	added.log(t)
	return out, nil
}

// EventQuery asks for the events from one time until before another. Zero fields are no limit.
type EventQuery struct {
	From, To time.Time
	Session  string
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
	start := position{Micros: max(q.From.UnixMicro(), 0)}.key()
	if q.After != "" {
		at, found := t.Get(keyID + q.After)
		if !found {
			return page, noEvent(q.After)
		}
		start = max(start, string(at)+"\x00")
	}
	seen, size := 0, 0
	t.Scan(keyEvent, start, func(key string, value []byte) bool {
		if !q.To.IsZero() && !positionOf(key).time().Before(q.To) {
			return false
		}
		e := decodeEvent(t, value)
		if q.Session == "" || e.SessionID == q.Session {
			page.Events = append(page.Events, e)
		}
		if seen, size = seen+1, size+len(value); seen == stepCount || size >= stepSize || len(page.Events) == q.Limit {
			page.Next = e.ID
		}
		return page.Next == ""
	})
	return page, nil
}

func noEvent(id string) error {
	return wire.Errorf(wire.NotFound, "there is no event %.80q", id)
}

// Event gives one by its id.
func (s *Service) Event(ctx context.Context, id string) (wire.Event, error) { return s.event(ctx, id) }

func runEvent(t *system.Txn, id string) (wire.Event, error) {
	at, found := t.Get(keyID + id)
	if !found {
		return wire.Event{}, noEvent(id)
	}
	value, _ := t.Get(keyEvent + string(at))
	return decodeEvent(t, value), nil
}
