// Package journal keeps events, a tree of their summaries by time, and an index of both.
//
// Events and summaries are in a system container. What is derived from them is worked
// out by the container's owner from an outbox that commits with each change, in steps
// that can be repeated, so a crash anywhere leads to the same end.
package journal

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The keys of the container. Those marked * are the outbox.
const (
	keyTotals  = "m"
	keyEvent   = "e" // + position: its tokens, then the event
	keyID      = "i" // + event id: its position
	keyLog     = "l" // + number: a change. * Those past totals.Indexed are IndexEvent entries
	keyUncut   = "u" // + day: a span of events to cut into segments *
	keyStart   = "s" // + inverted position: the id of the segment that starts there
	keyNode    = "n" // + node id: a head
	keyVersion = "v" // + node id + a zero byte + number: a wire.Summary
	keyDue     = "b" // + node id: it needs a new version *
	keyAside   = "p" // + node id: it is set aside, since its retry policy has given up *
	keyPurge   = "x" // + day: a purge of its summaries *
)

type totals struct {
	Events   int    `json:"events"`
	Segments int    `json:"segments"`
	Logged   uint64 `json:"logged"`
	Indexed  uint64 `json:"indexed"`
	// Erased counts the events that have been deleted, and MaxAge is the retention. Both are 0 under protocol 1.
	Erased     int           `json:"erased,omitempty"`
	MaxAge     time.Duration `json:"max_age,omitempty"`
	Compaction compaction    `json:"compaction,omitzero"`
	// Epoch names the index that is wanted. A node that has another starts anew.
	Epoch string `json:"epoch"`
	// Pool summarizes, and Code is what it last ran.
	Pool string `json:"pool"`
	Code string `json:"code"`
	// Hold is the last pause that the summarizer has asked for.
	Hold hold `json:"hold,omitzero"`
	// Unfinished has the levels whose last rollup left closed periods behind. The owner goes on with those.
	Unfinished []string `json:"unfinished,omitempty"`
}

func loadTotals(t *system.Txn) (all totals) {
	t.Load(keyTotals, &all)
	return all
}

func editTotals(t *system.Txn, edit func(*totals)) {
	all := loadTotals(t)
	if edit(&all); all.Epoch == "" {
		all.Epoch = rand.Text()
	}
	t.Save(keyTotals, all)
}

// Config is what a Service stands on.
type Config struct {
	// Used is told when there is a journal, so that its rollups get scheduled.
	Used func(context.Context) error
	system.Host
	// IndexDir is the folder of the search index. Empty means memory.
	IndexDir string
	Clock    *clock.Steady
}

// Service is one node's part of the journal.
type Service struct {
	*system.Container

	clock    *clock.Steady
	searcher searcher
	// The owner's workers are woken by the methods that leave them work.
	toIndex, toCut, toSummarize, toErase chan struct{}

	// callbacks counts this node's summarize callbacks that are running, by pool.
	callbacks *fair.Limit
	intake    *intake
	// The kinds of warning are limited apart, so that a run of failures can't hide that one was the last.
	retryWarnings, asideWarnings, conflictWarnings warningLimit

	ingest    system.Func[[]entry, wire.Ingested]
	events    system.Func[EventQuery, wire.EventPage]
	event     system.Func[string, wire.Event]
	cut       system.Func[system.None, bool]
	take      system.Func[wanted, taken]
	finish    system.Func[result, finished]
	node      system.Func[nodeQuery, wire.TOCNode]
	toc       system.Func[TOCQuery, wire.TOC]
	changes   system.Func[indexPlace, indexUpdate]
	readTexts system.Func[[]string, []wire.Hit]
	describe  system.Func[[]string, []wire.Hit]
	outbox    system.Func[system.None, []wire.OutboxEntry]
	stats     system.Func[system.None, statistics]
	configure system.Func[order, system.None]
	requeue   system.Func[requeueing, string]
	erase     system.Func[eraseStep, erased]
	expire    system.Func[position, erased]
	purge     system.Func[system.None, bool]
	compact   system.Func[system.None, bool]
}

// Start starts a Service.
func Start(config Config) *Service {
	c := config.Container(control.JournalPool)
	s := &Service{
		Container: c, callbacks: fair.New(maxCallbacks), intake: newIntake(),
		toIndex: make(chan struct{}, 1), toCut: make(chan struct{}, 1), toSummarize: make(chan struct{}, 1),
		toErase: make(chan struct{}, 1), clock: config.Clock,
	}
	s.searcher.dir, s.searcher.dirLock = config.IndexDir, make(chan struct{}, 1)
	s.ingest = system.Method(c, "ingest", waking(s, onProvenTime(s, runIngest)))
	s.events, s.event = system.Method(c, "events", runEvents), system.Method(c, "event", runEvent)
	s.cut = system.Method(c, "cut", waking(s, runCut))
	s.take = system.Method(c, "take", waking(s, runTake))
	s.finish = system.Method(c, "finish", waking(s, runFinish))
	s.node, s.toc = system.Method(c, "node", runNode), system.Method(c, "toc", runTOC)
	s.changes = system.Method(c, "index_update", runChanges)
	s.readTexts = system.Method(c, "read_texts", runReadTexts)
	s.describe = system.Method(c, "describe", runDescribe)
	s.erase = system.Method(c, "erase", wakingEraser(s, runErase))
	s.expire = system.Method(c, "expire", wakingEraser(s, onProvenTime(s, runExpire)))
	s.purge = system.Method(c, "purge", waking(s, runPurge))
	s.compact = system.Method(c, "compact", runCompact)
	s.outbox, s.stats = system.Method(c, "outbox", s.runOutbox), system.Method(c, "stats", runStats)
	s.configure = system.Method(c, "configure", wakingEraser(s, runConfigure))
	s.requeue = system.Method(c, "requeue", waking(s, runRequeue))
	searchRequest.Handle(c.Router.Mesh, s.searchHere)
	c.WhileOwner(func(ctx context.Context) {
		s.Retry(ctx, "scheduling rollups", func() error { return config.Used(ctx) })
	})
	c.WhileOwner(s.keepIndex)
	c.WhileOwner(s.keepSegments)
	c.WhileOwner(s.keepSummaries)
	c.WhileOwner(s.keepErasing)
	c.Go(s.releaseIndexed)
	if config.IndexDir != "" {
		c.Go(s.dropStaleIndex)
	}
	return s
}

// waking wakes the workers after a method that has written. Their next calls queue behind its commit.
func waking[In, Out any](s *Service, run func(*system.Txn, In) (Out, error)) func(*system.Txn, In) (Out, error) {
	return func(t *system.Txn, in In) (Out, error) {
		out, err := run(t, in)
		for _, worker := range [...]chan struct{}{s.toIndex, s.toCut, s.toSummarize} {
			if t.Written() > 0 {
				wake(worker)
			}
		}
		return out, err
	}
}

// wakingEraser is waking for the few methods that leave work to keepErasing too.
func wakingEraser[In, Out any](s *Service, run func(*system.Txn, In) (Out, error)) func(*system.Txn, In) (Out, error) {
	return waking(s, func(t *system.Txn, in In) (Out, error) {
		out, err := run(t, in)
		if t.Written() > 0 {
			wake(s.toErase)
		}
		return out, err
	})
}

func wake(worker chan struct{}) {
	select {
	case worker <- struct{}{}:
	default:
	}
}

// Stop ends the Service's work.
func (s *Service) Stop(context.Context) error {
	s.Close()
	return nil
}
