package registry

import (
	"net/netip"
	"testing"
	"time"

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
	h := &hub{Settings: Settings{RedeliverAfter: wire.Duration(time.Minute)}, lost: func(string, time.Time) bool { return false }}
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

func TestATaskOutlivesAnExpiryThatIsInDoubt(t *testing.T) {
	sure := false
	h, db := &hub{passed: func(time.Time) bool { return sure }}, store.NewMemory()
	task, err := runAt(db, today, h.runSubmit, wire.TaskSpec{Skill: "x", TTL: new(int64(300))})
	testkit.Check(t, err)
	for _, want := range []wire.TaskState{wire.TaskPending, wire.TaskFailed} {
		_, err = runAt(db, future, h.runClaim, claim{Agent: "a", Queues: []string{skillQueue + "x"}, Limit: 1})
		testkit.Check(t, err)
		if !sure {
			_, err = runAt(db, future, h.runExpire, sweep{})
			testkit.Check(t, err)
		}
		if got, err := runAt(db, future, runGet, task.ID); got.State != want {
			t.Errorf("the task is %q, %v; want %s", got.State, err, want)
		}
		sure = true
	}
}
