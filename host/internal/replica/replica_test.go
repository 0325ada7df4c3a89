package replica

import (
	"errors"
	"log/slog"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// tally counts each command, so a replay that repeats or skips one shows.
type tally struct{}

func (tally) Load(store.Reader) error { return nil }

func (tally) Apply(state store.Overlay, command []byte) (any, error) {
	old, _, err := state.Get(string(command))
	n, _ := strconv.Atoi(string(old))
	state.Changes.Put(string(command), []byte(strconv.Itoa(n+1)))
	return n + 1, err
}

func open(t *testing.T, db store.Store, generation uint64) *Set {
	s, err := Open(Config{Store: db, Node: 1, Generation: generation, Machines: []Machine{tally{}, tally{}, tally{}}, Logger: slog.New(slog.DiscardHandler)})
	testkit.Check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestCrashesLoseAndRepeatNothing(t *testing.T) {
	db, random, want := store.NewMemory(), testkit.Random(t), map[[2]int]int{}
	for generation := range uint64(8) {
		s := open(t, db, generation+1)
		for range random.IntN(3 * checkpointEntries) {
			at := [2]int{random.IntN(2), random.IntN(5)}
			want[at]++
			if got, err := s.Group(uint32(at[0])).Propose(t.Context(), []byte{byte(at[1])}); got != want[at] {
				t.Fatalf("generation %d: %v is %v, not %d (%v)", generation, at, got, want[at], err)
			}
		}
		db = db.Crash()
		entries := 0
		testkit.Check(t, db.Scan(groupKey(kindEntry, 0), groupKey(kindEntry, 1), func(store.Item) bool { entries++; return true }))
		if entries > checkpointEntries+2 {
			t.Fatalf("the log has grown to %d entries", entries)
		}
	}
}

func TestReadsNeverGoBackAcrossCheckpoints(t *testing.T) {
	g := open(t, store.NewMemory(), 1).Group(0)
	for round := range 4 {
		_, err := g.Propose(t.Context(), []byte("watched"))
		testkit.Check(t, err)
		for range checkpointEntries + 1 {
			_, err := g.Propose(t.Context(), []byte("other"))
			testkit.Check(t, err)
		}
		for range 2 { // from the store, then from the cache
			if value, _, _ := g.Get("watched"); string(value) != strconv.Itoa(round+1) {
				t.Fatalf("round %d read %q", round, value)
			}
		}
	}
}

// gated stops each write until the test lets it through.
type gated struct {
	store.Store
	entered, proceed chan struct{}
}

func (g *gated) Write(batch *store.Batch) error {
	if _, carriesEntry, _ := batch.Lookup((&raftLog{}).entryKey(3)); carriesEntry {
		close(g.entered)
		<-g.proceed
	}
	return g.Store.Write(batch)
}

// With the clock held still, no idle checkpoint adds a write.
func TestOneSyncPerTurn(t *testing.T) { synctest.Test(t, oneSyncPerTurn) }

func oneSyncPerTurn(t *testing.T) {
	db := store.NewMemory()
	gate := &gated{db, make(chan struct{}), make(chan struct{})}
	s := open(t, gate, 1)
	before := db.Writes()
	var waiting []*awaited
	submit := func(group uint32) {
		p := &awaited{command: []byte("k"), done: make(chan struct{})}
		testkit.Check(t, s.Group(group).Submit(p))
		waiting = append(waiting, p)
	}
	submit(0)
	<-gate.entered
	for i := range uint32(90) {
		submit(i % 3)
	}
	select {
	case <-waiting[0].done:
		t.Fatal("a command was answered before its sync")
	default:
	}
	close(gate.proceed)
	for _, p := range waiting {
		<-p.done
	}
	var readers sync.WaitGroup
	for range 10 {
		readers.Go(func() {
			if err := s.Group(1).Barrier(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	readers.Wait()
	if writes := db.Writes() - before; writes != 2 {
		t.Errorf("a lone command, 90 more in three groups, and 10 reads took %d writes", writes)
	}
}

func TestFailedSyncStopsEverything(t *testing.T) {
	db, broken := store.NewMemory(), errors.New("I/O error")
	s := open(t, db, 1)
	g := s.Group(0)
	db.SetSpace(store.SpaceNone)
	if _, err := g.Propose(t.Context(), []byte("k")); wire.CodeOf(err) != wire.DiskFull || g.Barrier(t.Context()) != nil {
		t.Errorf("on a full disk: %v", err)
	}
	db.SetSpace(store.SpaceOK)
	db.FailWrites(broken)
	if _, err := g.Propose(t.Context(), []byte("k")); wire.CodeOf(err) != wire.OutcomeUnknown {
		t.Errorf("with a failing sync: %v", err)
	}
	if err := s.Close(); !errors.Is(err, broken) || !errors.Is(g.Barrier(t.Context()), ErrStopped) {
		t.Errorf("the loop ended with %v", err)
	}
}

func TestGapInTheLogIsRefused(t *testing.T) {
	db := store.NewMemory()
	var batch store.Batch
	batch.Put((&raftLog{}).entryKey(3), []byte{1, 0})
	testkit.Check(t, db.Write(&batch))
	if _, err := openLog(db, 0, 1); err == nil {
		t.Error("a log without entry 2 was opened")
	}
}

func FuzzDecodeEntry(f *testing.F) {
	f.Add(codec.AppendBytes(codec.AppendUints(nil, 1, 2, 300), "command"))
	f.Fuzz(func(t *testing.T, data []byte) {
		from, commands, err := decodeEntry(data)
		again := codec.AppendUints(nil, from.node, from.generation, from.serial)
		for _, command := range commands {
			again = codec.AppendBytes(again, command)
		}
		if same, _, _ := decodeEntry(again); err == nil && (same != from || len(again) > len(data)) {
			t.Errorf("%x came back as %x", data, again)
		}
	})
}
