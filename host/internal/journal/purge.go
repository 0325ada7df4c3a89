package journal

import (
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A purge clears a day's summaries of what they hold of erased events. A summary may reword its events, so
// every version that can have been made from one is deleted whole. No summary of the day, or of a period
// around it, is started while its purge is pending.

// purge is one that is pending.
type purge struct {
	// Last is the latest erased event. A segment that starts after it has never had one of them.
	Last position `json:"last"`
	// After is the id of the segment that the purge has reached.
	After string `json:"after,omitempty"`
}

// markUnpurged has the day's purge start, or start again.
func markUnpurged(t *system.Txn, day string, erased position) {
	var old purge
	t.Load(keyPurge+day, &old)
	if erased.before(old.Last) {
		erased = old.Last
	}
	t.Save(keyPurge+day, purge{Last: erased})
}

// runPurge does a step of the first pending purge, and reports whether there was one.
func runPurge(t *system.Txn, _ system.None) (found bool, _ error) {
	var pending purge
	t.Scan(keyPurge, "", func(_ string, value []byte) bool {
		t.Decode(value, &pending)
		found = true
		return false
	})
	if !found {
		return false, nil
	}

	cleared := change{Erases: true}
	more := pending.clearSegments(t, &cleared)
	if more {
		t.Save(keyPurge+pending.Last.day(), pending)
	} else {
		clearPeriods(t, pending.Last.time(), &cleared)
		t.Delete(keyPurge + pending.Last.day())
	}
	cleared.log(t)
	return true, nil
}

// clearSegments goes through all earlier segments of the day. Late events move the cuts between
// segments, so any of them may have had the erased event in an earlier version.
func (p *purge) clearSegments(t *system.Txn, cleared *change) (more bool) {
	prefix := levelPrefix(levelSegment) + p.Last.day()
	seen := 0
	t.Scan(keyNode, max(prefix, p.After+"\x00"), func(id string, value []byte) bool {
		var h head
		t.Decode(value, &h)
		// Ids sort by the millisecond of the first event, and in no useful order within it.
		if levelOf(id) != levelSegment || h.Start.Truncate(time.Millisecond).After(p.Last.time()) {
			return false
		}
		seen += 1 + h.Version - h.oldest()
		switch {
		case h.Gone:
			h.drop(t)
			cleared.Nodes = append(cleared.Nodes, id)
		case h.Built != h.Changes:
			h.reset(t)
			cleared.Nodes = append(cleared.Nodes, id)
		case h.oldest() < h.Version:
			// Its latest version was made from the events that it has now.
			h.deleteVersionsBefore(t, h.Version)
			h.save(t)
		}
		p.After, more = id, seen >= stepCount
		return !more
	})
	return more
}

// clearPeriods resets the periods around a time, and drops those that have no events left.
func clearPeriods(t *system.Txn, at time.Time, cleared *change) {
	for _, level := range levels[1:] {
		h, found := loadHead(t, periodOf(level, at).id)
		if !found {
			continue
		}
		cleared.Nodes = append(cleared.Nodes, h.ID)
		start, end := position{Micros: max(h.Start.UnixMicro(), 0)}, position{Micros: h.End.UnixMicro()}
		if !anyKey(t, keyEvent, start.key(), end.key()) {
			h.drop(t)
			continue
		}
		h.reset(t)
		// The owner then summarizes it again without waiting for the next rollup.
		markUnfinished(t, level, true)
	}
}

// deleteVersionsBefore keeps version 1, which has only the node's date.
func (h *head) deleteVersionsBefore(t *system.Txn, number int) {
	for old := h.oldest(); old < number; old++ {
		t.Delete(h.versionKey(old))
	}
	h.Oldest = number
}

// reset leaves a node with only placeholders, and due. The new version also has runFinish
// refuse a summary that is being written from the erased events.
func (h head) reset(t *system.Txn) {
	h.append(t, h.summary(t, 1))
	h.deleteVersionsBefore(t, h.Version)
	h.Placeholder = h.Version
	h.State, h.Error, h.Tried = wire.TOCDraft, "", time.Time{}
	h.forgetFailures()
	h.outdate(t, "")
}

// drop deletes a node with all of its versions. The caller must log it as a change.
func (h head) drop(t *system.Txn) {
	h.deleteVersionsBefore(t, h.Version+1)
	t.Delete(h.versionKey(1))
	t.Delete(keyNode + h.ID)
	t.Delete(keyDue + h.ID)
	t.Delete(keyAside + h.ID)
}
