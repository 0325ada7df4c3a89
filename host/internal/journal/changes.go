package journal

import (
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// change names documents that an index has to read again. The log of changes lets any node's index catch
// up from wherever it stands. A document's id is an event's position in hex, or a node's id.
type change struct {
	Events []byte   `json:"events,omitempty"` // positions
	Nodes  []string `json:"nodes,omitempty"`
	// Erases says that the documents' earlier words must leave the index's files too.
	Erases bool `json:"erases,omitempty"`
}

func (c change) size() int { return len(c.Events)/positionSize + len(c.Nodes) }

func (c change) log(t *system.Txn) {
	if c.size() > 0 {
		editTotals(t, func(all *totals) {
			all.Logged++
			t.Save(keyLog+feed.Number(all.Logged), c)
		})
	}
}

// scanChanges passes visit the changes past a number. Compaction leaves gaps among the numbers.
func scanChanges(t *system.Txn, after uint64, visit func(number uint64, c change) bool) {
	t.Scan(keyLog, feed.Number(after+1), func(key string, value []byte) bool {
		var c change
		t.Decode(value, &c)
		return visit(binary.BigEndian.Uint64([]byte(key)), c)
	})
}

func positionOfDocument(id string) (at position, isEvent bool) {
	key, err := hex.DecodeString(id)
	if err != nil || len(key) != positionSize {
		return position{}, false
	}
	return positionOf(string(key)), true
}

// indexPlace is how far an index has come.
type indexPlace struct {
	Epoch string
	Last  uint64
	// Horizon is that of the log's compaction when the index last read from it.
	Horizon uint64
}

// indexDocument is an event or a summary. One without text is removed from the index.
type indexDocument struct {
	Text    string `json:"text,omitempty"`
	Session string `json:"session,omitempty"`
	// First and Last are the Unix microseconds that a summary covers, both included.
	First int64 `json:"first,omitempty"`
	Last  int64 `json:"last,omitempty"`
}

// indexUpdate is the next changes for an index, and the place that they bring it to.
type indexUpdate struct {
	indexPlace
	// Restart says that the index can't catch up, and that these are the first changes for a new one.
	Restart   bool
	Erases    bool
	Documents map[string]indexDocument
}

func searchable(s wire.Summary) string {
	lines := []string{s.Title}
	for _, bullet := range s.Bullets {
		lines = append(lines, bullet.Text)
	}
	return strings.TrimSpace(strings.Join(append(lines, strings.Join(s.Keywords, " ")), "\n"))
}

// lookUp gives a document as it stands, with no text if it is gone. For a summary it also gives the last time covered.
func lookUp(t *system.Txn, id string) (hit wire.Hit, last time.Time) {
	if at, isEvent := positionOfDocument(id); isEvent {
		value, found := t.Get(keyEvent + at.key())
		if !found {
			return hit, last
		}
		e := decodeEvent(t, value)
		return wire.Hit{EventID: e.ID, SessionID: e.SessionID, Text: e.Text, Time: e.Time}, last
	}

	h, found := loadHead(t, id)
	if !found || h.isPlaceholder(h.Version) {
		return hit, last
	}
	last = h.End
	if levelOf(id) != levelSegment { // a period ends before its End, and a segment with it
		last = last.Add(-time.Microsecond)
	}
	return wire.Hit{NodeID: id, Text: searchable(h.summary(t, h.Version)), Time: h.Start}, last
}

// runChanges completes the entries that an index has taken in, and gives it the next.
func runChanges(t *system.Txn, have indexPlace) (indexUpdate, error) {
	all := loadTotals(t)
	out := indexUpdate{indexPlace: have, Documents: map[string]indexDocument{}}
	missedRemovals := have.Horizon != all.Compaction.Horizon && have.Last < all.Compaction.Horizon
	if have.Epoch != all.Epoch || have.Last > all.Logged || missedRemovals {
		out.indexPlace, out.Restart = indexPlace{Epoch: all.Epoch}, true
	}
	out.Horizon = all.Compaction.Horizon
	if out.Last != all.Indexed {
		editTotals(t, func(all *totals) { all.Indexed = out.Last })
	}

	size, full := 0, false
	scanChanges(t, out.Last, func(number uint64, c change) bool {
		ids := c.Nodes
		for key := range slices.Chunk(c.Events, positionSize) {
			ids = append(ids, hex.EncodeToString(key))
		}
		for _, id := range ids {
			hit, last := lookUp(t, id)
			doc := indexDocument{Text: hit.Text, Session: hit.SessionID}
			if hit.NodeID != "" {
				doc.First, doc.Last = hit.Time.UnixMicro(), last.UnixMicro()
			}
			out.Documents[id] = doc
			size += len(hit.Text)
		}
		out.Last, out.Erases = number, out.Erases || c.Erases
		full = len(out.Documents) >= 2*stepCount || size >= stepSize
		return !full
	})
	if !full {
		out.Last = all.Logged
	}
	return out, nil
}

// compaction is the state of taking erased documents out of the log of changes. Without it the log would
// grow for good under a retention.
type compaction struct {
	// Horizon is the last change that may have been compacted. An index that had not reached it when it was
	// set has missed removals, and must start anew.
	Horizon uint64 `json:"horizon"`
	// Done is the change that the pass under way has reached. It equals Horizon between passes.
	Done uint64 `json:"done"`
	// Erased is totals.Erased when the pass began.
	Erased int `json:"erased"`
}

// runCompact does a step of a pass through the log, and reports whether there was one to do. A pass starts
// when more events have been erased since the last than are left, so its cost per erased event is constant.
func runCompact(t *system.Txn, _ system.None) (worked bool, _ error) {
	all := loadTotals(t)
	pass := all.Compaction
	if pass.Done == pass.Horizon {
		if all.Erased-pass.Erased <= max(all.Events, stepCount) {
			return false, nil
		}
		pass = compaction{Horizon: max(pass.Horizon, all.Indexed), Erased: all.Erased}
	}

	seen := 0
	scanChanges(t, pass.Done, func(number uint64, c change) bool {
		if number > pass.Horizon {
			return false
		}
		kept := c.withoutErased(t)
		switch {
		case kept.size() == 0:
			t.Delete(keyLog + feed.Number(number))
		case kept.size() < c.size():
			t.Save(keyLog+feed.Number(number), kept)
		}
		pass.Done = number
		seen += c.size()
		return seen < stepCount
	})
	if seen < stepCount {
		pass.Done = pass.Horizon
	}
	editTotals(t, func(all *totals) { all.Compaction = pass })
	return true, nil
}

func (c change) withoutErased(t *system.Txn) (kept change) {
	for key := range slices.Chunk(c.Events, positionSize) {
		if _, found := t.Get(keyEvent + string(key)); found {
			kept.Events = append(kept.Events, key...)
		}
	}
	for _, id := range c.Nodes {
		if _, found := loadHead(t, id); found {
			kept.Nodes = append(kept.Nodes, id)
		}
	}
	return kept
}
