package journal

import (
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
)

// A segment ends at a silence longer than maxGap, before it would pass maxTokens, and at midnight.
const (
	maxGap    = 30 * time.Minute
	maxTokens = 4000
)

// tokens estimates a text's length as models count it. Each event has a few, which bounds a segment's events.
func tokens(text string) int { return max((len(text)+3)/4, maxTokens/stepCount) }

// span is the events from one to another, both included. The zero span has none.
type span struct {
	From position `json:"from"`
	To   position `json:"to"`
}

func (s span) with(at position) span {
	if s == (span{}) || at.before(s.From) {
		s.From = at
	}
	if s.To.before(at) {
		s.To = at
	}
	return s
}

// markUncut has a day's segments cut again around events that were added or erased.
func markUncut(t *system.Txn, day string, events span) {
	var old span
	t.Load(keyUncut+day, &old)
	t.Save(keyUncut+day, old.with(events.From).with(events.To))
}

type segment struct {
	span
	events, tokens int
}

func (s segment) takes(at position, tokens int) bool {
	return s.events == 0 || at.time().Sub(s.To.time()) <= maxGap && s.tokens+tokens <= maxTokens
}

// segmentID comes from the first event, so that it is the same whenever the segment is cut.
func segmentID(at position, eventID string) string {
	hash := sha256.Sum256([]byte(eventID))
	return fmt.Sprintf("%s%s-%x", levelPrefix(levelSegment), at.time().Format("2006-01-02:150405.000"), hash[:6])
}

// runCut brings some of a day's segments in line with its events, and reports whether there
// was such a day. The result depends only on the events, and not on when they came.
func runCut(t *system.Txn, _ system.None) (found bool, _ error) {
	var day string
	var uncut span
	t.Scan(keyUncut, "", func(key string, value []byte) bool {
		day = key
		t.Decode(value, &uncut)
		return false
	})
	if day == "" {
		return false, nil
	}
	bounds := periodOf(levelDay, uncut.From.time())
	start, end := position{Micros: bounds.start.UnixMicro()}, position{Micros: bounds.end.UnixMicro()}
	// The cut starts with the segment before the first change, since that one may take more events now.
	startsBefore(t, uncut.From, start, func(at position, _ string) bool {
		if at == uncut.From {
			return true
		}
		start = at
		return false
	})
	segments, stop, settled := cutFrom(t, start, end, uncut.To)
	if settled {
		t.Delete(keyUncut + day)
	} else {
		t.Save(keyUncut+day, span{stop, uncut.with(stop).To})
	}
	replaceSegments(t, segments, start, stop)
	return true, nil
}

// startsBefore passes visit the segments that start from floor up to and including a position, last first.
func startsBefore(t *system.Txn, from, floor position, visit func(at position, id string) bool) {
	t.Scan(keyStart, from.inverted(), func(key string, id []byte) bool {
		at := positionOf(positionOf(key).inverted())
		return !at.before(floor) && visit(at, string(id))
	})
}

// cutFrom cuts a step's worth of segments, which end before stop. They are settled
// at the day's end, or where they meet the old ones again past the last new event.
func cutFrom(t *system.Txn, start, end, last position) (segments []segment, stop position, settled bool) {
	// The next step cuts the last segment again, so there must be more than one.
	const minSegments = 8
	var open segment
	seen := 0
	stop, settled = end, true
	t.Scan(keyEvent, start.key(), func(key string, value []byte) bool {
		at := positionOf(key)
		if !at.before(end) {
			return false
		}
		size, _ := splitEvent(value)
		if !open.takes(at, size) {
			segments, open = append(segments, open), segment{}
			_, met := t.Get(keyStart + at.inverted())
			if met = met && last.before(at); met || len(segments) >= minSegments && seen >= 2*stepCount || len(segments) == 16*minSegments {
				stop, settled = at, met
				return false
			}
		}
		open, seen = segment{open.with(at), open.events + 1, open.tokens + size}, seen+1
		return true
	})
	if open.events > 0 {
		segments = append(segments, open)
	}
	return segments, stop, settled
}

// replaceSegments makes these the ones that start from start until before stop.
func replaceSegments(t *system.Txn, segments []segment, start, stop position) {
	old, growth := map[position]string{}, 0
	startsBefore(t, stop, start, func(at position, id string) bool { old[at] = id; return true })
	delete(old, stop)
	for _, s := range segments {
		id, known := old[s.From]
		if delete(old, s.From); !known {
			first, _ := t.Get(keyEvent + s.From.key())
			id, growth = segmentID(s.From, decodeEvent(t, first).ID), growth+1
			t.Put(keyStart+s.From.inverted(), []byte(id))
		}
		if h, _ := loadHead(t, id); !known || h.Span != s.span || h.Events != s.events {
			h.Span, h.Events, h.Start, h.End = s.span, s.events, s.From.time(), s.To.time()
			h.outdate(t, h.Start.Format("Monday, 2 January 2006, 15:04"))
		}
	}
	var removed change
	for at, id := range old {
		h, _ := loadHead(t, id)
		h.Gone, removed.Nodes = true, append(removed.Nodes, id)
		h.save(t)
		t.Delete(keyStart + at.inverted())
		t.Delete(keyDue + id)
		t.Delete(keyAside + id)
	}
	if len(segments) > 0 {
		removed.log(t)
		editTotals(t, func(all *totals) { all.Segments += growth - len(old) })
		outdatePeriods(t, segments[0].From.time(), levels[1:])
	}
}
