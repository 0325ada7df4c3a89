package pool

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"sync"
	"testing"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

var (
	testPool = control.PoolID{Major: 1}
	testID   = newContainerID(testPool, 0)
)

// stallable is a store whose syncs wait while a test holds its lock.
type stallable struct {
	*store.Memory
	sync.Mutex
}

func (s *stallable) Write(batch *store.Batch) error {
	s.Lock()
	defer s.Unlock()
	return s.Memory.Write(batch)
}

func openGroup(t *testing.T) (*replica.Set, *stallable) {
	db := &stallable{Memory: store.NewMemory()}
	s, err := replica.Open(replica.Config{Store: db, Node: 1, Generation: 1, Machines: []replica.Machine{Machine{}}, Logger: slog.New(slog.DiscardHandler)})
	testkit.Check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s, db
}

func mustClaim(t *testing.T, s *replica.Set, id containerID, epoch uint64) *ledger {
	l, err := claim(t.Context(), s.Group(0), id, epoch, func(int64) {})
	testkit.Check(t, err)
	return l
}

func put(l *ledger, key, value string) gate {
	var changes store.Batch
	changes.Put(l.id.key(partState)+key, []byte(value))
	return l.append(write{changes: &changes})
}

func valueOf(state store.Reader, key string) string {
	value, _, _ := state.Get(testID.key(partState) + key)
	return string(value)
}

func TestGateHoldsWritesAndWhatReadThem(t *testing.T) {
	s, db := openGroup(t)
	l := mustClaim(t, s, testID, 1)
	db.Lock()
	gates := []gate{put(l, "k", "1"), l.append(write{}), put(l, "k", "2"), l.append(write{})}
	if seen, applied := valueOf(l.reader(), "k"), valueOf(s.Group(0), "k"); seen != "2" || applied != "" {
		t.Errorf("before the sync the owner reads %q and the group has %q", seen, applied)
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for i, g := range gates {
		if err := g.wait(ended); wire.CodeOf(err) != wire.OutcomeUnknown {
			t.Errorf("gate %d gave %v before the sync", i, err)
		}
	}
	db.FailWrites(errors.New("I/O error"))
	db.Unlock()
	for i, g := range gates {
		if g.wait(t.Context()) == nil {
			t.Errorf("gate %d opened after a failed sync", i)
		}
	}
}

func TestOldEpochNeitherWritesNorReads(t *testing.T) {
	s, _ := openGroup(t)
	old := mustClaim(t, s, testID, 1)
	testkit.Check(t, put(old, "k", "old").wait(t.Context()))
	next := mustClaim(t, s, testID, 2)
	_, err := claim(t.Context(), s.Group(0), testID, 1, nil)
	for i, err := range []error{err, old.append(write{}).wait(t.Context()), put(old, "k", "late").wait(t.Context()), put(old, "k", "later").wait(t.Context())} {
		if !errors.Is(err, ErrMoved) {
			t.Errorf("step %d of the old owner gave %v", i, err)
		}
	}
	twin := mustClaim(t, s, testID, 2)
	testkit.Check(t, put(next, "j", "new").wait(t.Context()))
	if err := put(twin, "k", "skips a batch").wait(t.Context()); !errors.Is(err, ErrMoved) || valueOf(s.Group(0), "k") != "old" {
		t.Errorf("got %v and %q", err, valueOf(s.Group(0), "k"))
	}
}

func TestEraseTakesOnePoolWhole(t *testing.T) {
	s, _ := openGroup(t)
	l, neighbour := mustClaim(t, s, testID, 1), mustClaim(t, s, newContainerID(control.PoolID{Major: 2}, 0), 1)
	for i := range 2*eraseStep + 5 {
		put(l, strconv.Itoa(i), "v")
	}
	testkit.Check(t, l.append(write{}).wait(t.Context()))
	testkit.Check(t, put(neighbour, "k", "v").wait(t.Context()))
	testkit.Check(t, erase(t.Context(), testPool, s.Group(0)))
	left := 0
	testkit.Check(t, s.Group(0).Scan(spaceContainer, store.PrefixEnd(spaceContainer), func(store.Item) bool { left++; return true }))
	if _, err := claim(t.Context(), s.Group(0), testID, 1, nil); left != 2 || !errors.Is(err, ErrMoved) || put(l, "k", "v").wait(t.Context()) == nil {
		t.Errorf("%d keys are left, and a new claim gave %v", left, err)
	}
}

func TestLogKeepsItsNewestLines(t *testing.T) {
	o := newOutput(1, 1)
	for i := range MaxLogLines + 7 {
		o.log(0, 0, strconv.Itoa(i))
	}
	if lines, _ := o.read(1, 1); lines[0].Text != "7" {
		t.Errorf("the oldest line is %+v", lines[0])
	}
}

func FuzzApply(f *testing.F) {
	var changes store.Batch
	changes.Put("k", []byte("v"))
	changes.Delete("gone")
	f.Add(encodeBatch(testID, head{epoch: 2}, &changes))
	f.Add(encodeClaim(testID, 1))
	f.Add(encodeErase(testPool))
	f.Add(encodeSeal(testPool))
	f.Add(encodeClaim(testID.backlog(), 1))
	f.Fuzz(func(t *testing.T, command []byte) {
		var stored store.Batch
		head{epoch: 2}.write(&stored, testID)
		state := store.Overlay{Changes: &store.Batch{}, Base: store.Overlay{Changes: &stored, Base: emptyState{}}}
		result, _ := Machine{}.Apply(state, command)
		if _, refused := result.(error); refused && state.Changes.Len() > 0 {
			t.Errorf("the refused command %x changed the state", command)
		}
	})
}
