package registry

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

var (
	today  = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	future = today.Add(72 * time.Hour)
)

// runAt runs a container's method at a time of day.
func runAt[In, Out any](db *store.Memory, now time.Time, method func(*system.Txn, In) (Out, error), in In) (Out, error) {
	state := store.Overlay{Changes: &store.Batch{}, Base: db}
	out, err := system.Transact(state, now, func(t *system.Txn) (Out, error) { return method(t, in) })
	if err != nil {
		return out, err
	}
	return out, db.Write(state.Changes)
}

func TestPairingForgetsWhatHappenedInTheFuture(t *testing.T) {
	const minute = wire.Duration(time.Minute)
	settings := Settings{CodeTTL: 5 * minute, PairWindow: minute, PairTries: 1, WrongGuesses: 1}
	g, db := &gate{Settings: settings, tries: map[netip.Prefix][]time.Time{}}, store.NewMemory()
	code, err := runAt(db, future, g.runIssue, system.None{})
	testkit.Check(t, err)
	_, err = runAt(db, future, g.runTry, attempt{Code: "wrong"})
	testkit.Check(t, err)
	if _, err := runAt(db, future.Add(-time.Minute), g.runTry, attempt{Code: code}); wire.CodeOf(err) != wire.Overloaded {
		t.Errorf("ordinary skew lifts the limit on tries: %v", err)
	}
	refusal, err := runAt(db, today, g.runTry, attempt{Code: code})
	if err != nil || refusal == nil {
		t.Errorf("a code from the future gave %v and %v; want the try admitted and the code refused", refusal, err)
	}
}

func TestATaskThatWasAssignedInTheFutureIsOfferedAgain(t *testing.T) {
	h := hubAt(future)
	db := store.NewMemory()
	_, err := runAt(db, future, h.runSubmit, wire.TaskSpec{Skill: "x", TTL: new(int64(300))})
	testkit.Check(t, err)
	_, err = runAt(db, future, h.runClaim, claim{Agent: "a", Queues: []string{skillQueue + "x"}, Limit: 1})
	testkit.Check(t, err)
	for _, now := range []time.Time{future, future.Add(-time.Minute), today} {
		out, err := runAt(db, now, h.runReclaim, sweep{})
		testkit.Check(t, err)
		if offered := len(out.Raised) > 0; offered != now.Equal(today) {
			t.Errorf("at %s it is offered again: %t", now, offered)
		}
	}
}

// hubAt gives the hub of a node that has just started, with its clock at some time.
func hubAt(now time.Time) *hub {
	return &hub{
		Settings: Settings{RedeliverAfter: wire.Duration(time.Minute), TaskRetention: wire.Duration(time.Hour)},
		lost:     func(string, time.Time) bool { return false },
		clock:    clock.New(func() time.Time { return now }),
	}
}

func TestTasksOutliveAStartOnAWrongClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := store.NewMemory()
		var ids []string
		submit := func(now time.Time) {
			task, err := runAt(db, now, hubAt(now).runSubmit, wire.TaskSpec{Skill: "x", TTL: new(int64(300))})
			testkit.Check(t, err)
			ids = append(ids, task.ID)
		}
		expect := func(want wire.TaskState, now time.Time, uptime time.Duration, claims int) {
			t.Helper()
			h := hubAt(now)
			time.Sleep(uptime)
			_, err := runAt(db, now, h.runClaim, claim{Agent: "a", Queues: []string{skillQueue + "x"}, Limit: claims})
			testkit.Check(t, err)
			_, err = runAt(db, now, h.runExpire, sweep{})
			testkit.Check(t, err)
			for i, id := range ids {
				if got, err := runAt(db, now, runGet, id); got.State != want {
					t.Errorf("at %s task %d is %q, %v; want %s", now, i, got.State, err, want)
				}
			}
		}
		submit(today)
		submit(today.Add(-72 * time.Hour))
		expect(wire.TaskPending, today, clock.Patience, 0)
		expect(wire.TaskPending, future, time.Second, 1)
		expect(wire.TaskFailed, future, clock.Patience, 1)
	})
}
