package journal

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	actionIndex, actionTOC = "IndexEvent", "UpdateToc"
	// shownEntries bounds each kind of entry in a listing of the outbox.
	shownEntries = 200
)

func fingerprint(parts ...any) string {
	text, _ := json.Marshal(parts) // they come from the catalog's JSON
	return fmt.Sprintf("%x", sha256.Sum256(text))
}

// Outbox lists the work that is left, starting with what is set aside.
func (s *Service) Outbox(ctx context.Context) (wire.JournalOutbox, error) {
	entries, err := s.outbox(ctx, system.None{})
	if err != nil {
		return wire.JournalOutbox{}, err
	}
	// The method gives one entry too many of a kind that has more.
	outbox := wire.JournalOutbox{Entries: []wire.OutboxEntry{}}
	counts := map[outboxKind]int{}
	for _, entry := range entries {
		counts[kindOf(entry)]++
		if counts[kindOf(entry)] > shownEntries {
			outbox.More = true
			continue
		}
		outbox.Entries = append(outbox.Entries, entry)
	}
	return outbox, nil
}

// outboxKind tells apart the changes to index, the days, the nodes that are due and those that are set aside.
type outboxKind struct {
	action           string
	isNode, setAside bool
}

func kindOf(entry wire.OutboxEntry) outboxKind {
	return outboxKind{
		action: entry.Action, isNode: strings.HasPrefix(entry.Target, "toc:"), setAside: entry.State == "set_aside",
	}
}

func (s *Service) runOutbox(t *system.Txn, _ system.None) (entries []wire.OutboxEntry, _ error) {
	list := func(prefix string, describe func(key string) wire.OutboxEntry) {
		limit := len(entries) + shownEntries
		t.Scan(prefix, "", func(key string, _ []byte) bool {
			entries = append(entries, describe(key))
			return len(entries) <= limit
		})
	}
	node := func(id string) wire.OutboxEntry {
		h, _ := loadHead(t, id)
		state := cmp.Or(map[wire.TOCState]string{wire.TOCBuilding: "processing", wire.TOCFailed: "failed"}[h.State], "pending")
		if _, aside := t.Get(keyAside + id); aside {
			state = "set_aside"
		}
		return wire.OutboxEntry{Action: actionTOC, Target: id, State: state, Attempts: h.Attempts, Error: h.Error}
	}
	list(keyAside, node)
	all := loadTotals(t)
	for number := all.Indexed + 1; number <= min(all.Logged, all.Indexed+shownEntries+1); number++ {
		entry := wire.OutboxEntry{Action: actionIndex, Target: fmt.Sprint("change ", number), State: "pending"}
		if trouble := s.searcher.trouble.Load(); number == all.Indexed+1 && trouble != nil {
			entry.State, entry.Attempts, entry.Error = "failed", trouble.attempts, trouble.Error()
		} else if number == all.Indexed+1 {
			entry.State = "processing"
		}
		entries = append(entries, entry)
	}
	list(keyUncut, func(day string) wire.OutboxEntry {
		return wire.OutboxEntry{Action: actionTOC, Target: "events of " + day, State: "pending"}
	})
	list(keyPurge, func(day string) wire.OutboxEntry {
		return wire.OutboxEntry{Action: actionTOC, Target: "deleted events of " + day, State: "pending"}
	})
	list(keyDue, node)
	return entries, nil
}

type statistics struct {
	wire.JournalStats
	Pool, Code string
	Place      indexPlace
	Unfinished []string
	Erased     int
	// MaxAge is the retention. With one, Oldest is the time of the first event, if there is any.
	MaxAge time.Duration
	Oldest time.Time
	// Busy says that there are days to cut or purge, or segments that are ready and have not failed.
	Busy bool
}

// Stats counts what the journal holds.
func (s *Service) Stats(ctx context.Context) (wire.JournalStats, error) {
	if err := s.Control.Barrier(ctx); err != nil || !s.Exists() {
		return wire.JournalStats{Summarizer: "stock"}, err
	}
	now, err := s.stats(ctx, system.None{})
	return now.JournalStats, err
}

// runStats counts up to stepCount entries of each kind.
func runStats(t *system.Txn, _ system.None) (out statistics, _ error) {
	count := func(prefix string, visit func(rest string)) (n int) {
		t.Scan(prefix, "", func(key string, _ []byte) bool { visit(key); n++; return n < stepCount })
		return n
	}
	all := loadTotals(t)
	out.Pool, out.Code, out.Place = all.Pool, all.Code, indexPlace{Epoch: all.Epoch, Last: all.Logged}
	out.Unfinished, out.Erased, out.MaxAge = all.Unfinished, all.Erased, all.MaxAge
	if all.MaxAge > 0 {
		t.Scan(keyEvent, "", func(key string, _ []byte) bool {
			out.Oldest = positionOf(key).time()
			return false
		})
	}
	days := count(keyUncut, func(string) {}) + count(keyPurge, func(string) {})
	out.Busy = days > 0
	out.JournalStats = wire.JournalStats{
		Events: all.Events, Segments: all.Segments, Unindexed: int(all.Logged - all.Indexed), Summarizer: cmp.Or(all.Pool, "stock"),
		SetAside: count(keyAside, func(string) {}),
		Unsummarized: days + count(keyDue+levelPrefix(levelSegment), func(rest string) {
			if !out.Busy {
				h, _ := loadHead(t, levelPrefix(levelSegment)+rest)
				out.Busy = h.Attempts == 0 && !all.Hold.lasts(t.Now) && !h.readyAt(t.Now).After(t.Now)
			}
		}),
	}
	return out, nil
}

// order changes the totals. What it leaves out stays.
type order struct {
	Pool    *string
	Code    string
	Reindex bool
	MaxAge  *time.Duration
}

func runConfigure(t *system.Txn, o order) (system.None, error) {
	editTotals(t, func(all *totals) {
		if all.Pool, all.Code = *cmp.Or(o.Pool, &all.Pool), cmp.Or(o.Code, all.Code); o.Reindex {
			all.Epoch, all.Indexed = "", 0
		}
		if o.MaxAge != nil {
			all.MaxAge = *o.MaxAge
		}
	})
	return system.None{}, nil
}

// UseSummarizer has a pool write the summaries from now on, or with "" the stock module.
func (s *Service) UseSummarizer(ctx context.Context, name string) error {
	if control.IsSystem(name) {
		return control.NoPool(name)
	} else if name != "" {
		p, err := s.Router.Pools.FindPool(ctx, name)
		if err == nil {
			err = s.checkSummarizer(ctx, p)
		}
		if err != nil {
			return err
		}
	}
	_, err := s.configure(ctx, order{Pool: &name})
	return err
}

// Rebuild makes the index anew, or gives every node a new version. The work goes on after it returns.
func (s *Service) Rebuild(ctx context.Context, what wire.Rebuild) error {
	if what.Summaries {
		return s.requeueAll(ctx, keyNode)
	}
	_, err := s.configure(ctx, order{Reindex: true})
	return err
}

// RetryFailed makes the nodes that have failed, or are set aside, pending again. It also ends a hold.
func (s *Service) RetryFailed(ctx context.Context) error {
	if err := s.requeueAll(ctx, keyDue); err != nil {
		return err
	}
	return s.requeueAll(ctx, keyAside)
}

// requeueing is a step through the nodes that are listed under a prefix.
type requeueing struct{ Prefix, After string }

func (s *Service) requeueAll(ctx context.Context, prefix string) (err error) {
	for at, more := (requeueing{Prefix: prefix}), true; more; more = at.After != "" && err == nil {
		at.After, err = s.requeue(ctx, at)
	}
	return err
}

func runRequeue(t *system.Txn, r requeueing) (next string, _ error) {
	if loadTotals(t).Hold.lasts(t.Now) {
		editTotals(t, func(all *totals) { all.Hold = hold{} })
	}
	seen := 0
	t.Scan(r.Prefix, r.After+"\x00", func(id string, _ []byte) bool {
		if h, found := loadHead(t, id); found && (h.Attempts > 0 || r.Prefix == keyNode) {
			if h.Attempts > 0 && levelOf(id) != levelSegment {
				markUnfinished(t, levelOf(id), true)
			}
			h.forgetFailures()
			h.Tried = time.Time{}
			h.outdate(t, "")
		}
		if seen++; seen == stepCount {
			next = id
		}
		return next == ""
	})
	return next, nil
}
