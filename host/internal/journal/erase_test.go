package journal

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"regexp"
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

var secretPattern = regexp.MustCompile(`secret-\d+-`)

// leak is a summarizer that copies every secret that it is given, and cites none of their events.
func leak(work taken) result {
	var secrets []string
	for _, p := range work.Passages {
		secrets = append(secrets, secretPattern.FindAllString(p.Text, -1)...)
	}
	var given abi.Summary
	for chunk := range slices.Chunk(secrets, 70) {
		given.Bullets = append(given.Bullets, abi.Bullet{Text: strings.Join(chunk, " ")})
	}
	return result{ID: work.ID, claim: work.claim, Summary: work.accept(given)}
}

func (m *model) erase(q Selection) (deleted int) {
	for out := (erased{More: true}); out.More; {
		out = do(m, runErase, eraseStep{Selection: q, After: out.Reached})
		deleted += out.Deleted
	}
	return deleted
}

func (m *model) purge() {
	for do(m, runPurge, system.None{}) {
	}
}

// stored gives all keys and values of the container.
func (m *model) stored() (keys []string, values string) {
	var text strings.Builder
	testkit.Check(m, m.db.Scan("", "", func(item store.Item) bool {
		keys = append(keys, item.Key)
		text.Write(item.Value)
		return true
	}))
	return keys, text.String()
}

// workAtRandom has the workers take some steps, with results that come late, twice or as errors.
func (m *model) workAtRandom(random *rand.Rand, late *[]result) {
	for range random.IntN(40) {
		switch random.IntN(10) {
		case 0:
			do(m, runCut, system.None{})
		case 1:
			do(m, runPurge, system.None{})
		case 2:
			m.indexStep(random.IntN(2) == 0)
		case 3:
			if len(*late) > 0 {
				do(m, runFinish, (*late)[random.IntN(len(*late))])
			}
		default:
			work := do(m, runTake, wanted{Level: levels[max(random.IntN(9)-4, 0)]})
			if work.ID == "" {
				continue
			}
			done := leak(work)
			*late = append(*late, done)
			if random.IntN(10) == 0 {
				done.Error, done.Policy = fmt.Sprint("can't summarize ", done.Summary.Bullets), wire.DefaultRetry
			}
			if random.IntN(4) > 0 {
				do(m, runFinish, done)
			}
		}
	}
}

func randomSelection(random *rand.Rand, events []wire.Event) Selection {
	first := random.IntN(len(events))
	times := TimeRange{From: events[first].Time, To: events[min(first+random.IntN(40), len(events)-1)].Time}
	switch random.IntN(3) {
	case 0:
		return Selection{IDs: []string{events[first].ID, events[random.IntN(len(events))].ID, "absent"}}
	case 1:
		return Selection{Session: events[first].SessionID, TimeRange: times}
	}
	return Selection{TimeRange: times}
}

func TestErasedEventsLeaveTheJournalAsIfTheyHadNeverCome(t *testing.T) {
	random := testkit.Random(t)
	for range 8 {
		events := randomEvents(random, 200, time.Second, time.Second, time.Minute, 29*time.Minute, 3*time.Hour)
		for i := range events {
			events[i].SessionID = fmt.Sprint("s", random.IntN(3))
			events[i].Text = fmt.Sprintf("secret-%d- %s", i, events[i].Text)
		}
		m := newModel(t)
		m.summarizer = leak
		present := map[string]wire.Event{}
		var late []result
		for chunk := range slices.Chunk(random.Perm(len(events)), 10) {
			for _, i := range chunk {
				m.ingest(events[i])
				present[events[i].ID] = events[i]
			}
			m.workAtRandom(random, &late)
			if random.IntN(2) == 0 {
				m.now = m.now.Add(time.Minute)
				m.settle()
			}

			q := randomSelection(random, events)
			before := len(present)
			maps.DeleteFunc(present, func(id string, e wire.Event) bool {
				inTime := !e.Time.Before(q.From) && (q.To.IsZero() || e.Time.Before(q.To))
				return inTime && (q.IDs == nil || slices.Contains(q.IDs, id)) && (q.Session == "" || q.Session == e.SessionID)
			})
			if deleted := m.erase(q); deleted != before-len(present) {
				t.Fatalf("%+v deleted %d events, not %d", q, deleted, before-len(present))
			}
			m.workAtRandom(random, &late)
			m.purge()
			m.workAtRandom(random, &late)
			_, values := m.stored()
			for _, secret := range secretPattern.FindAllString(values, -1) {
				if _, kept := present["e"+strings.Split(secret, "-")[1]]; !kept {
					t.Fatalf("%s is still stored after %+v", secret, q)
				}
			}
		}

		m.now = m.now.Add(time.Hour)
		m.settle()
		clean := newModel(t)
		clean.summarizer = leak
		clean.ingest(slices.Collect(maps.Values(present))...)
		clean.settle()
		expectSameContents(t, m, clean)
	}
}

func expectSameContents(t *testing.T, got, want *model) {
	t.Helper()
	nodes, texts := got.contents()
	wantNodes, wantTexts := want.contents()
	if len(nodes) != len(wantNodes) || !slices.Equal(texts, wantTexts) {
		t.Fatalf("there are %d nodes and %d texts, not %d and %d", len(nodes), len(texts), len(wantNodes), len(wantTexts))
	}
	for i := range nodes {
		nodes[i].Written, wantNodes[i].Written = time.Time{}, time.Time{}
		if !reflect.DeepEqual(nodes[i], wantNodes[i]) {
			t.Fatalf("got\n%+v\nand not\n%+v", nodes[i], wantNodes[i])
		}
	}
	stats, wantStats := do(got, runStats, system.None{}), do(want, runStats, system.None{})
	if stats.JournalStats != wantStats.JournalStats {
		t.Fatalf("got %+v, not %+v", stats.JournalStats, wantStats.JournalStats)
	}
}

func TestASlowSummaryOfAnErasedEventIsNotTakenForItsReplacement(t *testing.T) {
	m := newModel(t)
	e := wire.Event{ID: "e", Time: time.UnixMilli(0), Text: "secret-1-"}
	for range 2 {
		m.ingest(e)
		do(m, runCut, system.None{})
		slow := leak(do(m, runTake, wanted{Level: levelSegment}))
		m.erase(Selection{IDs: []string{"e"}})
		m.purge()
		m.ingest(wire.Event{ID: e.ID, Time: e.Time, Text: "redacted"})
		do(m, runCut, system.None{})
		do(m, runFinish, slow)
		if _, values := m.stored(); strings.Contains(values, e.Text) {
			t.Fatal("the secret is back")
		}
		m.erase(Selection{IDs: []string{"e"}})
		m.purge()
	}
}

func TestAJournalWithARetentionDoesNotGrow(t *testing.T) {
	m := newModel(t)
	do(m, runConfigure, order{MaxAge: new(48 * time.Hour)})
	var sizes []int
	var absent *model // an index whose node stops owning the journal
	for day := range 12 {
		for batch := range 40 {
			var events []wire.Event
			for i := range 20 {
				at := m.now.Add(time.Duration(batch*20+i) * time.Minute)
				events = append(events, wire.Event{ID: fmt.Sprint(day, batch, i), Time: at, Text: fmt.Sprint("day ", day)})
			}
			m.ingest(events...)
		}
		m.now = m.now.Add(24 * time.Hour)
		for out := (erased{More: true}); out.More; {
			out = do(m, runExpire, out.Reached)
		}
		m.settle()
		for do(m, runCompact, system.None{}) {
		}
		keys, _ := m.stored()
		sizes = append(sizes, len(keys))
		if day == 1 {
			absent = &model{T: t, db: m.db, place: m.place, index: maps.Clone(m.index)}
		}
	}
	// Each day logs over 40 changes, while the weeks at the two ends vary by a few keys.
	grown := slices.Max(sizes[8:]) > slices.Max(sizes[:6])+20
	if events := do(m, runStats, system.None{}).Events; events != 1600 || grown {
		t.Errorf("%d events are left, and the numbers of keys were %v", events, sizes)
	}
	for absent.indexStep(true) {
	}
	if !maps.Equal(absent.index, m.index) {
		t.Errorf("an index that was away has %d documents, not %d", len(absent.index), len(m.index))
	}

	old, _ := newEntry(wire.Event{ID: "old", Time: m.now.Add(-49 * time.Hour)})
	if done := do(m, runIngest, []entry{old}); done != (wire.Ingested{Expired: 1}) {
		t.Errorf("an event from before the retention gave %+v", done)
	}
}

func TestADayOfManySegmentsIsPurgedInSteps(t *testing.T) {
	m := newModel(t)
	var events []wire.Event
	for i := range stepCount + 100 {
		text := fmt.Sprintf("secret-%d- %s", i, strings.Repeat("x", 9000))
		events = append(events, wire.Event{ID: fmt.Sprint(i), Time: time.UnixMilli(int64(i)), Text: text})
	}
	m.ingest(events...)
	m.settle()
	m.erase(Selection{IDs: []string{events[len(events)-1].ID}})
	steps := 0
	for do(m, runPurge, system.None{}) {
		steps++
	}
	stats := do(m, runStats, system.None{})
	day := do(m, runNode, nodeQuery{ID: "toc:day:1970-01-01"})
	if steps != 2 || stats.Unsummarized != 1 || len(day.Bullets) != 0 || len(day.Versions) != 2 {
		t.Errorf("%d steps left %+v, and the day as %.200v", steps, stats.JournalStats, day.Versions)
	}
}
