package journal

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// withSegments makes a journal with that many segments, each an hour after the one before.
func withSegments(t *testing.T, count int) *model {
	m := newModel(t)
	var events []wire.Event
	for i := range count {
		events = append(events, wire.Event{ID: fmt.Sprint("e", i), Time: time.Unix(int64(i)*3600, 0), Text: "text"})
	}
	m.ingest(events...)
	for do(m, runCut, system.None{}) {
	}
	return m
}

func failed(work taken, f failure) result {
	return result{ID: work.ID, claim: work.claim, Error: "no", failure: f}
}

// drive works through a level as the owner does, and moves the clock over each wait.
func (m *model) drive(level string, summarize func(taken) result) {
	for {
		work := do(m, runTake, wanted{Level: level})
		switch {
		case work.ID != "":
			do(m, runFinish, summarize(work))
		case work.Later.IsZero():
			return
		default:
			m.now = work.Later
		}
	}
}

func (m *model) stats() statistics { return do(m, runStats, system.None{}) }

func TestARateLimitOfTwentySecondsSetsNothingAside(t *testing.T) {
	for retryAfter, mostRefusals := range map[time.Duration]int{0: 6 * 50, time.Second: 20, 20 * time.Second: 1} {
		m := withSegments(t, 50)
		ends, refusals := m.now.Add(20*time.Second), 0
		m.drive(levelSegment, func(work taken) result {
			if !m.now.Before(ends) {
				return digest(work)
			}
			refusals++
			return failed(work, failure{Policy: wire.DefaultRetry, RetryAfter: retryAfter})
		})
		if now := m.stats(); now.SetAside != 0 || now.Unsummarized != 0 || refusals > mostRefusals {
			t.Errorf("with a delay of %s: %+v, after %d refusals", retryAfter, now.JournalStats, refusals)
		}
	}
}

func TestEverySummaryEndsWithinItsPolicyAndNoneIsTriedInAHold(t *testing.T) {
	random := testkit.Random(t)
	upTo := func(limit time.Duration) time.Duration { return 1 + time.Duration(random.Int64N(int64(limit))) }
	for range 30 {
		policy := wire.Retry{For: wire.Duration(upTo(time.Minute)), Attempts: random.IntN(9), MaxDelay: wire.Duration(time.Second + upTo(time.Minute))}
		m := withSegments(t, 10)
		var heldUntil time.Time
		attempts, ended, completed := map[string]int{}, map[string]bool{}, 0
		m.drive(levelSegment, func(work taken) result {
			attempts[work.ID]++
			if m.now.Before(heldUntil) || ended[work.ID] || policy.Attempts > 0 && attempts[work.ID] > policy.Attempts {
				t.Fatalf("under %+v, %s has attempt %d at %s, with a hold until %s", policy, work.ID, attempts[work.ID], m.now, heldUntil)
			}
			f := failure{Policy: policy, Took: upTo(time.Second)}
			switch random.IntN(10) {
			case 0:
				ended[work.ID] = true
				completed++
				return digest(work)
			case 1:
				ended[work.ID], f.Permanent = true, true
			case 2, 3:
				f.RetryAfter = upTo(time.Minute)
				heldUntil = m.now.Add(min(f.RetryAfter, time.Duration(policy.For)))
			}
			return failed(work, f)
		})
		if now := m.stats(); now.Unsummarized != 0 || now.SetAside+completed != 10 {
			t.Fatalf("under %+v, %d are complete and the rest is %+v", policy, completed, now.JournalStats)
		}
	}
}

func TestAHoldEndsAtARetryAndWhenTheClockIsSetBack(t *testing.T) {
	for name, end := range map[string]func(*model){
		"a retry":   func(m *model) { do(m, runRequeue, requeueing{Prefix: keyDue}) },
		"the clock": func(m *model) { m.now = m.now.Add(-72 * time.Hour) },
	} {
		m := withSegments(t, 2)
		first := wanted{Level: levelSegment}
		do(m, runFinish, failed(do(m, runTake, first), failure{Policy: wire.DefaultRetry, RetryAfter: time.Hour}))
		if work := do(m, runTake, first); work.ID != "" || work.Later.Sub(m.now) != time.Duration(wire.DefaultRetry.For) {
			t.Errorf("in a hold, got %+v", work)
		}
		end(m)
		if do(m, runTake, first).ID == "" {
			t.Errorf("%s did not end the hold", name)
		}
	}
}

func TestARollupThatFailsIsLeftToTheOwner(t *testing.T) {
	m := withSegments(t, 1)
	m.drive(levelSegment, digest)
	day := wanted{Level: levelDay}
	do(m, runFinish, failed(do(m, runTake, day), failure{Policy: wire.DefaultRetry}))
	if work := do(m, runTake, day); work.ID != "" || work.Failure != "toc:day:1970-01-01: no" {
		t.Fatalf("just after a failure, got %+v", work)
	}
	do(m, runTake, wanted{Level: levelWeek})
	if got := m.stats().Unfinished; !slices.Equal(got, []string{levelDay, levelWeek}) {
		t.Fatalf("the unfinished levels are %v", got)
	}
	m.drive(levelDay, digest)
	m.drive(levelWeek, digest)
	if week := do(m, runNode, nodeQuery{ID: "toc:week:1970:W01"}); week.State != wire.TOCComplete || len(m.stats().Unfinished) > 0 {
		t.Errorf("the week is %s, and %v are unfinished", week.State, m.stats().Unfinished)
	}
}

func TestAHeadAndAWorkerOfFormat1KeepTheirMeaning(t *testing.T) {
	m := withSegments(t, 1)
	segment := wanted{Level: levelSegment}
	id := do(m, runTake, segment).ID
	do(m, func(txn *system.Txn, _ system.None) (system.None, error) {
		var stored map[string]any
		txn.Load(keyNode+id, &stored)
		stored["state"], stored["attempts"], stored["error"], stored["tried"] = "failed", 5, "no", txn.Now
		txn.Save(keyNode+id, stored)
		return system.None{}, nil
	}, system.None{})
	if work := do(m, runTake, segment); work.ID != "" || work.Later.Sub(m.now) != 8*time.Second {
		t.Fatalf("after five failures, got %+v", work)
	}
	m.now = m.now.Add(8 * time.Second)
	work := do(m, runTake, segment)
	var sixth result
	sent := fmt.Sprintf(`{"ID":%q,"Version":%d,"Changes":%d,"Error":"no"}`, id, work.Version, work.Changes)
	testkit.Check(t, json.Unmarshal([]byte(sent), &sixth))
	if outcome := do(m, runFinish, sixth); !outcome.SetAside || outcome.Attempts != 6 {
		t.Errorf("the sixth failure gave %+v", outcome)
	}
}

func TestASearchThroughManyFailedSegmentsGoesInSteps(t *testing.T) {
	m := withSegments(t, stepCount+1)
	next := wanted{Level: levelSegment}
	for range stepCount {
		work := do(m, runTake, next)
		do(m, runFinish, failed(work, failure{}))
		next.After = work.ID
	}
	first := do(m, runTake, wanted{Level: levelSegment})
	if first.ID != "" || first.Resume != next.After || do(m, runTake, next).ID == "" {
		t.Errorf("the first step gave %+v", first)
	}
}

func FuzzFailure(f *testing.F) {
	f.Add(int64(time.Second), uint16(3), false)
	f.Add(int64(-1), uint16(60000), true)
	f.Add(int64(1<<63-1), uint16(0), false)
	f.Fuzz(func(t *testing.T, retryAfter int64, attempts uint16, permanent bool) {
		m, limit := newModel(t), time.Duration(wire.DefaultRetry.For)
		outcome := do(m, func(txn *system.Txn, h head) (finished, error) {
			return h.fail(txn, failure{Policy: wire.DefaultRetry, Permanent: permanent, RetryAfter: time.Duration(retryAfter)}), nil
		}, head{ID: "toc:day:2024-01-15", Attempts: int(attempts)})
		held := do(m, runTake, wanted{Level: levelSegment}).Later.Sub(m.now)
		if outcome.SetAside != permanent || !permanent && outcome.Pause <= 0 || outcome.Pause > limit || held > limit {
			t.Errorf("got %+v, and a hold of %s", outcome, held)
		}
	})
}
