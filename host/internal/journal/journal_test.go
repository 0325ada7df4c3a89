package journal

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// model is the journal's container and its workers, in steps that a test can interleave or cut short.
type model struct {
	*testing.T
	db    *store.Memory
	now   time.Time
	place indexPlace
	index map[string]string
	// summarizer is the one that settle uses.
	summarizer func(taken) result
}

func newModel(t *testing.T) *model {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	return &model{T: t, db: store.NewMemory(), now: now, index: map[string]string{}, summarizer: digest}
}

func do[In, Out any](m *model, method func(*system.Txn, In) (Out, error), in In) Out {
	m.Helper()
	changes := &store.Batch{}
	out, err := system.Transact(store.Overlay{Changes: changes, Base: m.db}, m.now, func(t *system.Txn) (Out, error) { return method(t, in) })
	testkit.Check(m, err)
	testkit.Check(m, m.db.Write(changes))
	return out
}

func (m *model) ingest(events ...wire.Event) {
	var batch []entry
	for _, e := range events {
		next, err := newEntry(e)
		testkit.Check(m, err)
		batch = append(batch, next)
	}
	do(m, runIngest, batch)
}

// digest is a summarizer whose result shows all that it was given.
func digest(work taken) result {
	var given abi.Summary
	for _, p := range work.Passages {
		given.Title += p.Text[:min(len(p.Text), 3)]
	}
	given.Bullets = []abi.Bullet{{Text: fmt.Sprint(len(work.Passages), fingerprint(work.Passages)), Sources: []string{work.Passages[0].ID, "unknown"}}}
	return result{ID: work.ID, claim: work.claim, Summary: work.accept(given)}
}

func (m *model) indexStep(kept bool) bool {
	docs := do(m, runChanges, m.place)
	if !kept {
		return true
	}
	if docs.Restart {
		clear(m.index)
	}
	for id, doc := range docs.Documents {
		m.index[id] = doc.Text
		if doc.Text == "" {
			delete(m.index, id)
		}
	}
	m.place = docs.indexPlace
	return len(docs.Documents) > 0
}

func (m *model) settle() {
	m.purge()
	for do(m, runCut, system.None{}) {
	}
	for _, level := range levels {
		for work := do(m, runTake, wanted{Level: level}); work.ID != ""; work = do(m, runTake, wanted{Level: level}) {
			do(m, runFinish, m.summarizer(work))
		}
	}
	for m.indexStep(true) {
	}
}

// contents leaves out what may depend on the order of events: their numbers, and how many versions it took.
func (m *model) contents() (nodes []wire.TOCNode, texts []string) {
	for q := (TOCQuery{Limit: 7}); ; {
		page := do(m, runTOC, q)
		for _, n := range page.Nodes {
			n = do(m, runNode, nodeQuery{ID: n.ID})
			n.Version, n.Versions = 0, nil
			nodes = append(nodes, n)
		}
		if q.After = page.Next; q.After == "" {
			break
		}
	}
	for _, text := range m.index {
		texts = append(texts, text)
	}
	slices.Sort(texts)
	return nodes, texts
}

func randomEvents(random *rand.Rand, count int, pauses ...time.Duration) (events []wire.Event) {
	at := time.Date(2024, 12, 28, 0, 0, 0, 0, time.UTC)
	for i := range count {
		at = at.Add(time.Millisecond + pauses[random.IntN(len(pauses))])
		events = append(events, wire.Event{ID: fmt.Sprint("e", i), Time: at, Text: fmt.Sprint(i, strings.Repeat("x", random.IntN(1+random.IntN(6000))))})
	}
	return events
}

func TestAnyOrderAndAnyInterruptionEndTheSame(t *testing.T) {
	random := testkit.Random(t)
	for round := range 6 {
		events := randomEvents(random, 300, time.Second, time.Minute, 10*time.Minute, 29*time.Minute, 3*time.Hour)
		if round < 2 { // one day, which takes several steps to cut
			events = randomEvents(random, 2500, time.Second)
		}
		calm, upset := newModel(t), newModel(t)
		calm.ingest(events...)
		calm.settle()
		checkSegments(t, calm, events)

		var late []result
		for chunk := range slices.Chunk(random.Perm(len(events)), 1+len(events)/40) {
			for _, i := range chunk {
				upset.ingest(events[i], events[chunk[0]])
			}
			for range random.IntN(30) {
				switch work := (taken{}); random.IntN(6) {
				case 0:
					do(upset, runCut, system.None{})
				case 1:
					upset.indexStep(random.IntN(2) == 0)
				case 2: // by a worker that was held up, or that repeats itself
					if len(late) > 0 {
						do(upset, runFinish, late[random.IntN(len(late))])
					}
				default:
					if work = do(upset, runTake, wanted{Level: levels[max(random.IntN(9)-4, 0)]}); len(work.Passages) > 0 {
						if late = append(late, digest(work)); random.IntN(3) > 0 {
							do(upset, runFinish, digest(work))
						}
					}
				}
			}
		}
		upset.settle()
		wantNodes, wantTexts := calm.contents()
		nodes, texts := upset.contents()
		for i := range wantNodes {
			if len(nodes) != len(wantNodes) || !reflect.DeepEqual(nodes[i], wantNodes[i]) {
				t.Fatalf("of %d and %d nodes:\n%+v\n%+v", len(nodes), len(wantNodes), nodes[min(i, len(nodes)-1)], wantNodes[i])
			}
		}
		if a, b := do(calm, runStats, system.None{}), do(upset, runStats, system.None{}); !slices.Equal(texts, wantTexts) || a.JournalStats != b.JournalStats || a.Unindexed+a.Unsummarized > 0 {
			t.Fatalf("the indexes have %d and %d texts; %+v and %+v", len(texts), len(wantTexts), a, b)
		}
	}
}

// checkSegments holds them against the rule, applied in one plain pass.
func checkSegments(t *testing.T, m *model, events []wire.Event) {
	var want, got []int
	for i, sum := 0, 0; i < len(events); i++ {
		size := max((len(events[i].Text)+3)/4, 4)
		if sum += size; i == 0 || sum > 4000 || events[i].Time.Sub(events[i-1].Time) > 30*time.Minute || events[i].Time.Day() != events[i-1].Time.Day() {
			want, sum = append(want, 0), size
		}
		want[len(want)-1]++
	}
	for _, n := range do(m, runTOC, TOCQuery{Level: levelSegment}).Nodes {
		got = append(got, n.Events)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the segments have %v events, not %v", got, want)
	}
}

func TestPeriods(t *testing.T) {
	m := newModel(t)
	at := func(text string) time.Time { parsed, _ := time.Parse(time.DateTime, text); return parsed }
	m.ingest(wire.Event{ID: "a", Time: at("2024-12-31 23:50:00"), Text: "a"}, wire.Event{ID: "b", Time: at("2025-01-01 00:05:00"), Text: "b"})
	show := func() (text string) {
		m.settle()
		nodes, _ := m.contents()
		for _, n := range nodes[:len(nodes)-2] {
			text += fmt.Sprint(n.ID[4:], "=", do(m, runNode, nodeQuery{ID: n.ID}).Version, " ")
		}
		return text
	}
	for _, c := range [][2]string{
		{"2025-01-01 00:59:00", "year:2024=1 year:2025=1 month:2024:12=1 month:2025:01=1 week:2025:W01=1 day:2024-12-31=1 day:2025-01-01=1 "},
		{"2025-01-01 01:00:00", "year:2024=1 year:2025=1 month:2024:12=1 month:2025:01=1 week:2025:W01=1 day:2024-12-31=2 day:2025-01-01=1 "},
		{"2025-01-07 00:00:00", "year:2024=2 year:2025=1 month:2024:12=2 month:2025:01=1 week:2025:W01=2 day:2024-12-31=2 day:2025-01-01=2 "},
	} {
		if m.now = at(c[0]); show() != c[1] {
			t.Errorf("at %s: %s", c[0], show())
		}
	}
	m.ingest(wire.Event{ID: "late", Time: at("2024-12-31 23:55:00"), Text: "c"})
	month := do(m, runNode, nodeQuery{ID: "toc:month:2024:12"})
	if got := show(); got != "year:2024=3 year:2025=1 month:2024:12=3 month:2025:01=1 week:2025:W01=3 day:2024-12-31=3 day:2025-01-01=2 " ||
		fmt.Sprint(month.Children, month.Events, month.Bullets[0].EventIDs) != "[toc:week:2025:W01] 1 [a]" {
		t.Errorf("after a late event: %s, %+v", got, month)
	}
}

func TestAPoisonSegmentIsSetAsideAndHoldsUpNothing(t *testing.T) {
	m := newModel(t)
	m.ingest(wire.Event{ID: "bad", Time: time.UnixMilli(0), Text: "x"}, wire.Event{ID: "good", Time: time.UnixMilli(9e6), Text: "y"})
	do(m, runCut, system.None{})
	for range wire.SixAttempts.Attempts {
		work := do(m, runTake, wanted{Level: levelSegment})
		do(m, runFinish, result{ID: work.ID, claim: work.claim, Error: "no"})
		if work.Passages[0].ID != "bad" || do(m, runTake, wanted{Level: levelSegment}).ID == work.ID {
			t.Fatal("there is no retry, or no backoff")
		}
		m.now = m.now.Add(time.Minute)
	}
	m.settle()
	entries, year := do(m, new(Service).runOutbox, system.None{}), do(m, runNode, nodeQuery{ID: "toc:year:1970"})
	if len(entries) != 1 || entries[0].State != "set_aside" || entries[0].Error != "no" || year.Bullets[0].EventIDs[0] != "good" {
		t.Fatalf("got %+v and %+v", entries, year)
	}
	do(m, runRequeue, requeueing{Prefix: keyAside})
	m.settle()
	if year = do(m, runNode, nodeQuery{ID: "toc:year:1970"}); year.Bullets[0].EventIDs[0] != "bad" || len(do(m, new(Service).runOutbox, system.None{})) != 0 {
		t.Errorf("after a retry: %+v", year)
	}
}

func TestASegmentThatWasTriedInTheFutureIsNotLeftUntilThen(t *testing.T) {
	m := newModel(t)
	present := m.now
	m.ingest(wire.Event{ID: "e", Time: present, Text: "text"})
	for do(m, runCut, system.None{}) {
	}
	m.now = present.Add(72 * time.Hour)
	work := do(m, runTake, wanted{Level: levelSegment})
	do(m, runFinish, result{ID: work.ID, claim: work.claim, Error: "oops"})
	if again := do(m, runTake, wanted{Level: levelSegment}); again.ID != "" {
		t.Errorf("%s is tried again with no backoff", again.ID)
	}
	m.now = present
	if again := do(m, runTake, wanted{Level: levelSegment}); again.ID != work.ID {
		t.Errorf("the segment waits until %s", again.Later)
	}
}
