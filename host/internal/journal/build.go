package journal

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// openPause spaces the versions of a segment that is still growing.
	openPause = time.Minute
	// What a summarizer is given is thinned evenly to maxPassages, and what it gives is cut to the rest.
	maxPassages, maxPassageSize                = 2000, 1000
	maxBullets, maxKeywords, maxSources        = 20, 32, 16
	maxTitleSize, maxKeywordSize, maxErrorSize = 300, 100, 1000
)

// wanted asks for the first node of a level, past one, that is ready for a new version.
type wanted struct{ Level, After string }

type taken struct {
	// ID is empty if there is none. Later is then when one will be ready, if that is known.
	ID    string
	Later time.Time
	// Resume, with no ID, is the node at which the search has stopped for length. Nodes past it may be ready.
	Resume string
	// Failure says why a node that was passed over is waiting for a retry.
	Failure string
	// Pool summarizes the passages, whose ids stand for these events.
	Pool     string
	Passages []abi.Passage
	Sources  map[string][]string
	// Missing counts the nodes below that have failed.
	Missing int
	claim
}

// claim is what a node was when its passages were read.
type claim struct {
	Version, Changes, Events int
	Generation               uint64
}

// readyAt gives the time before which a node is not to be summarized.
func (h head) readyAt(now time.Time) time.Time {
	level := levelOf(h.ID)
	switch {
	case level != levelSegment && h.Pause == 0:
		return h.closesAt()
	case h.Tried.After(now.Add(clock.MaxSkew)):
		return time.Time{} // the clock has been set back since
	case h.Pause > 0:
		return h.Tried.Add(h.Pause)
	case h.Attempts > 0:
		return h.Tried.Add(leastPause(h.Attempts))
	case h.Tried.Before(h.End.Add(maxGap)):
		return h.Tried.Add(openPause)
	}
	return time.Time{}
}

// closesAt gives the time from which a period may be rolled up.
func (h head) closesAt() time.Time { return h.End.Add(minimumAge(levelOf(h.ID))) }

func anyKey(t *system.Txn, prefix, from, to string) (found bool) {
	t.Scan(prefix, from, func(key string, _ []byte) bool { found = key < to; return false })
	return found
}

// waits reports whether something that a node is summarized from is about to change.
func (h head) waits(t *system.Txn) bool {
	level := levelOf(h.ID)
	if level == levelSegment {
		_, unpurged := t.Get(keyPurge + h.Span.From.day())
		return unpurged
	}
	from, to := inputs(level, h.Start, h.End)
	firstDay, endDay := h.Start.Format(time.DateOnly), h.End.Format(time.DateOnly)
	return anyKey(t, keyDue, from, to) || anyKey(t, keyUncut, firstDay, endDay) || anyKey(t, keyPurge, firstDay, endDay)
}

// earlier takes a zero time for none.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// findReady sets the ID of the first node that is ready, and gives its head. It looks at stepCount nodes
// at most, so that many which wait for a retry don't keep other calls out of the container.
func (out *taken) findReady(t *system.Txn, w wanted) (h head) {
	seen := 0
	t.Scan(keyDue, max(levelPrefix(w.Level), w.After+"\x00"), func(id string, _ []byte) bool {
		if levelOf(id) != w.Level {
			return false
		}
		h, _ = loadHead(t, id)
		at := h.readyAt(t.Now)
		if !at.After(t.Now) && !h.waits(t) {
			out.ID = id
			return false
		}
		// One that waits only for those below needs no timer, since their change wakes the worker.
		if at.After(t.Now) {
			out.Later = earlier(out.Later, at)
		}
		if h.Attempts > 0 {
			out.Failure = id + ": " + h.Error
		}
		seen++
		if seen == stepCount {
			out.Resume = id
		}
		return out.Resume == ""
	})
	return h
}

func runTake(t *system.Txn, w wanted) (out taken, _ error) {
	var h head
	all := loadTotals(t)
	held := all.Hold.lasts(t.Now)
	if held {
		out.Later = all.Hold.Until
	} else {
		h = out.findReady(t, w)
	}
	if out.ID == "" {
		if w.Level != levelSegment && out.Resume == "" {
			unfinished := endRollup(t, w.Level)
			if unfinished && held {
				out.Failure = all.Hold.describe()
			}
		}
		return out, nil
	}
	out.Pool, out.Sources = all.Pool, map[string][]string{}
	out.claim = claim{Version: h.Version, Changes: h.Changes, Generation: h.Generation}
	if w.Level == levelSegment {
		out.Events = h.Events
		out.readEvents(t, h.Span)
	} else {
		out.readSummaries(t, h.inputs(t))
	}
	h.State = wire.TOCBuilding
	h.save(t)
	return out, nil
}

// readEvents stops at a step's worth: more than that have come late, and the segment is about to be cut again.
func (out *taken) readEvents(t *system.Txn, events span) {
	size := 0
	t.Scan(keyEvent, events.From.key(), func(key string, value []byte) bool {
		if key > events.To.key() { // the segment's last event has been erased
			return false
		}
		e := decodeEvent(t, value)
		out.Passages, out.Sources[e.ID] = append(out.Passages, abi.Passage{ID: e.ID, Time: e.Time.UnixNano(), Role: e.Role, Text: e.Text}), []string{e.ID}
		size += len(e.Text)
		return len(out.Passages) < stepCount && size < stepSize
	})
}

func (out *taken) readSummaries(t *system.Txn, below []head) {
	each, stride := max(maxPassages/max(len(below), 1), 1), len(below)/maxPassages+1
	for i, child := range below {
		if child.State == wire.TOCFailed {
			out.Missing++
		}
		if out.Events += child.Events; i%stride != 0 {
			continue
		}
		s := child.summary(t, child.Version)
		for n, bullet := range s.Bullets[:min(len(s.Bullets), each)] {
			id := child.ID + "#" + strconv.Itoa(n)
			out.Passages = append(out.Passages, abi.Passage{ID: id, Time: child.Start.UnixNano(), Text: bullet.Text, Keywords: s.Keywords[:min(len(s.Keywords), 10)]})
			out.Sources[id] = bullet.EventIDs
		}
	}
}

func clip(text string, size int) string {
	if len(text) > size {
		return strings.ToValidUTF8(text[:size], "") + "…"
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}

// accept makes a version of what a summarizer gave, with passages traced back to events.
func (out taken) accept(given abi.Summary) wire.Summary {
	s := wire.Summary{Title: clip(given.Title, maxTitleSize), Events: out.Events}
	for _, b := range given.Bullets[:min(len(given.Bullets), maxBullets)] {
		bullet := wire.Bullet{Text: clip(b.Text, maxPassageSize), EventIDs: []string{}}
		for _, source := range b.Sources {
			for _, id := range out.Sources[source] {
				if len(bullet.EventIDs) < maxSources && !slices.Contains(bullet.EventIDs, id) {
					bullet.EventIDs = append(bullet.EventIDs, id)
				}
			}
		}
		s.Bullets = append(s.Bullets, bullet)
	}
	for _, word := range given.Keywords[:min(len(given.Keywords), maxKeywords)] {
		s.Keywords = append(s.Keywords, clip(word, maxKeywordSize))
	}
	return s
}

type result struct {
	ID string
	claim
	Summary wire.Summary
	Error   string
	failure
}

// runFinish is the checkpoint of one node: with its version, it leaves the outbox.
func runFinish(t *system.Txn, r result) (finished, error) {
	h, found := loadHead(t, r.ID)
	// Another worker may have come first, or a purge.
	if !found || h.Generation != r.Generation || h.Version != r.Version || h.Built == h.Changes {
		return finished{}, nil
	}
	h.Tried, h.Error = t.Now, r.Error
	if r.Error != "" {
		return h.fail(t, r.failure), nil
	}
	if r.Summary.Title == "" {
		r.Summary.Title = h.summary(t, 1).Title
	}
	h.append(t, r.Summary)
	h.forgetFailures()
	h.State, h.Built = wire.TOCComplete, r.Changes
	if h.Built == h.Changes {
		t.Delete(keyDue + h.ID)
		t.Delete(keyAside + h.ID)
	}
	above := map[string][]string{levelSegment: {levelDay}, levelDay: {levelWeek, levelMonth}, levelMonth: {levelYear}}
	if levelOf(h.ID) != levelSegment {
		h.Events = r.Events
	}
	h.save(t)
	outdatePeriods(t, h.Start, above[levelOf(h.ID)])
	change{Nodes: []string{h.ID}}.log(t)
	return finished{}, nil
}
