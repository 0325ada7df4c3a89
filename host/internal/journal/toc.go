package journal

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// shownVersions is how many of a node's versions its description has.
const shownVersions = 20

// head is the part of a node that changes. Its versions never change, but a purge deletes some.
type head struct {
	ID      string        `json:"id"`
	Start   time.Time     `json:"start"`
	End     time.Time     `json:"end"`
	State   wire.TOCState `json:"state"`
	Version int           `json:"version"` // the latest
	// A purge has deleted the versions from 2 until before Oldest, and has added the version Placeholder.
	Oldest      int `json:"oldest,omitempty"`
	Placeholder int `json:"placeholder,omitempty"`
	// Generation tells it from an earlier node with the same id, which a purge has dropped.
	Generation uint64 `json:"generation,omitempty"`
	// Span and Events are a segment's. Gone marks one that a late event has cut away.
	Span   span `json:"span,omitzero"`
	Events int  `json:"events,omitempty"`
	Gone   bool `json:"gone,omitempty"`
	// Changes counts those to what it covers, and Built is the count that the latest version has.
	Changes int `json:"changes"`
	Built   int `json:"built"`

	// Attempts and Spent are the wire.Tries of the failures since the latest version. Pause is the wait
	// after the last of them. A head of data format 1 has only Attempts.
	Attempts int           `json:"attempts,omitempty"`
	Spent    time.Duration `json:"spent,omitempty"`
	Pause    time.Duration `json:"pause,omitempty"`
	Error    string        `json:"error,omitempty"`
	// Tried is when it last got a version, or failed to.
	Tried time.Time `json:"tried,omitzero"`
}

func loadHead(t *system.Txn, id string) (h head, found bool) {
	h.ID = id
	return h, t.Load(keyNode+id, &h) && !h.Gone
}

func (h head) save(t *system.Txn) { t.Save(keyNode+h.ID, h) }

func (h head) versionKey(number int) string {
	return keyVersion + h.ID + "\x00" + feed.Number(uint64(number))
}

// oldest gives the first version after 1 that has not been deleted.
func (h head) oldest() int { return max(h.Oldest, 2) }

func (h head) hasVersion(number int) bool {
	return number == 1 || number >= h.oldest() && number <= h.Version
}

func (h head) isPlaceholder(number int) bool { return number == 1 || number == h.Placeholder }

func (h head) summary(t *system.Txn, number int) (s wire.Summary) {
	t.Load(h.versionKey(number), &s)
	return s
}

func (h *head) append(t *system.Txn, s wire.Summary) {
	h.Version++
	s.Version, s.Written = h.Version, t.Now.UTC()
	s.Bullets, s.Keywords = append([]wire.Bullet{}, s.Bullets...), append([]string{}, s.Keywords...)
	t.Save(h.versionKey(h.Version), s)
}

// outdate puts a node in the outbox, and makes it a draft with that title if it is new.
func (h head) outdate(t *system.Txn, title string) {
	if h.Version == 0 {
		h.State = wire.TOCDraft
		h.append(t, wire.Summary{Title: title})
		// Dropping a node logs a change, so the count differs. Until something is erased the generation stays 0,
		// which is all that a worker of protocol 1 can report.
		if all := loadTotals(t); all.Erased > 0 {
			h.Generation = all.Logged
		}
	}
	if _, aside := t.Get(keyAside + h.ID); aside {
		h.forgetFailures()
		t.Delete(keyAside + h.ID)
	}
	h.Changes, h.Gone = h.Changes+1, false
	h.save(t)
	t.Put(keyDue+h.ID, nil)
}

func outdatePeriods(t *system.Txn, at time.Time, levels []string) {
	for _, level := range levels {
		p := periodOf(level, at)
		h, _ := loadHead(t, p.id)
		h.Start, h.End = p.start, p.end
		h.outdate(t, p.title)
	}
}

// scanHeads passes visit the nodes with ids from one until before another.
func scanHeads(t *system.Txn, from, to string, visit func(head) bool) {
	t.Scan(keyNode, from, func(id string, value []byte) bool {
		var h head
		t.Decode(value, &h)
		return id < to && (h.Gone || visit(h))
	})
}

// inputs gives the nodes that a period is summarized from, by time.
func (h head) inputs(t *system.Txn) (below []head) {
	if level := levelOf(h.ID); level != levelSegment {
		from, to := inputs(level, h.Start, h.End)
		scanHeads(t, from, to, func(child head) bool { below = append(below, child); return true })
	}
	slices.SortStableFunc(below, func(a, b head) int { return strings.Compare(a.Span.From.key(), b.Span.From.key()) })
	return below
}

func (h head) children(t *system.Txn) (ids []string) {
	for _, child := range h.inputs(t) {
		if levelOf(h.ID) == levelMonth {
			child.ID = periodOf(levelWeek, child.Start).id
		}
		ids = append(ids, child.ID)
	}
	return slices.Compact(ids)
}

func (h head) describe(t *system.Txn, version int) wire.TOCNode {
	return wire.TOCNode{
		ID: h.ID, Level: levelOf(h.ID), Start: h.Start, End: h.End, State: h.State, Error: h.Error, Stale: h.Built != h.Changes, Summary: h.summary(t, version),
	}
}

type nodeQuery struct {
	ID      string
	Version int
}

func noNode(id string) error {
	return wire.Errorf(wire.NotFound, "there is no node %.80q; ids are like toc:day:2024-01-15, toc:week:2024:W03, toc:month:2024:01 and toc:year:2024", id)
}

// Node describes one, with its latest version if version is 0.
func (s *Service) Node(ctx context.Context, id string, version int) (wire.TOCNode, error) {
	return s.node(ctx, nodeQuery{id, version})
}

func runNode(t *system.Txn, q nodeQuery) (wire.TOCNode, error) {
	h, found := loadHead(t, q.ID)
	if !found {
		return wire.TOCNode{}, noNode(q.ID)
	} else if q.Version > h.Version {
		return wire.TOCNode{}, wire.Errorf(wire.NotFound, "%s has no version %d; its latest is %d", h.ID, q.Version, h.Version)
	}
	if q.Version != 0 && !h.hasVersion(q.Version) {
		return wire.TOCNode{}, wire.Errorf(wire.NotFound, "version %d of %s was deleted together with events", q.Version, h.ID)
	}
	node := h.describe(t, cmp.Or(q.Version, h.Version))
	node.Children = h.children(t)
	for number := max(h.Version-shownVersions, 0) + 1; number <= h.Version; number++ {
		if h.hasVersion(number) {
			node.Versions = append(node.Versions, h.summary(t, number))
		}
	}
	return node, nil
}

// TOCQuery asks for the nodes of a level, the children of a parent, or with neither for all nodes from the years down.
type TOCQuery struct {
	Level, Parent, After string
	Limit                int
}

// TOC gives a page of nodes.
func (s *Service) TOC(ctx context.Context, q TOCQuery) (wire.TOC, error) {
	if q.Level != "" && !slices.Contains(levels, q.Level) {
		return wire.TOC{}, wire.Errorf(wire.Invalid, "level is %.40q; it must be one of %s", q.Level, strings.Join(levels, ", "))
	}
	q.Limit = min(cmp.Or(q.Limit, stepCount), stepCount)
	return s.toc(ctx, q)
}

func runTOC(t *system.Txn, q TOCQuery) (wire.TOC, error) {
	page := wire.TOC{Nodes: []wire.TOCNode{}}
	add := func(h head) bool {
		if page.Nodes = append(page.Nodes, h.describe(t, h.Version)); len(page.Nodes) == q.Limit {
			page.Next = h.ID
		}
		return page.Next == ""
	}
	if q.Parent != "" {
		parent, found := loadHead(t, q.Parent)
		if !found {
			return page, noNode(q.Parent)
		}
		ids := parent.children(t)
		for _, id := range ids[slices.Index(ids, q.After)+1:] {
			if child, _ := loadHead(t, id); !add(child) {
				break
			}
		}
		return page, nil
	}
	for i, level := range slices.Backward(levels) {
		from := levelPrefix(level)
		if reached := slices.Index(levels, levelOf(q.After)); reached == i {
			from = q.After + "\x00"
		} else if reached >= 0 && reached < i {
			continue
		}
		if page.Next == "" && (q.Level == "" || q.Level == level) {
			scanHeads(t, from, levelPrefix(level)+"\xff", add)
		}
	}
	return page, nil
}
