package feed

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func newWriter(t *testing.T, db store.Store) *Writer {
	w := NewWriter(db, clock.New(time.Now), func(error) {})
	t.Cleanup(w.Close)
	return w
}

func TestALogWithHolesMatchesAModel(t *testing.T) {
	random, w := testkit.Random(t), newWriter(t, store.NewMemory())
	log, err := Open(w.Store, "l")
	testkit.Check(t, err)
	var model []uint64
	const size = 1 + entryOverhead
	for range 2000 {
		testkit.Check(t, w.Do(func(turn *Turn) (err error) {
			switch random.IntN(20) {
			case 0:
				divisor := 1 + random.Uint64N(4)
				_, _, err = log.Purge(turn, 0, func(e Entry) bool { return e.Position%divisor == 0 })
				model = slices.DeleteFunc(model, func(position uint64) bool { return position%divisor == 0 })
			case 1:
				keep := random.IntN(20)
				_, err = log.Trim(turn, w.Clock, Retention{Age: time.Hour, Size: int64(keep) * size}, func(Entry) bool { return false })
				model = model[max(0, len(model)-keep):]
			case 2:
				log, err = Open(w.Store, "l")
			default:
				model = append(model, log.Append(turn, []byte("x")))
			}
			return err
		}))
		skipped, after := random.IntN(len(model)+1), uint64(0)
		if skipped > 0 {
			after = model[skipped-1]
		}
		entries, err := log.Read(after, 1000, PageSize)
		testkit.Check(t, err)
		same := slices.EqualFunc(entries, model[skipped:], func(e Entry, position uint64) bool { return e.Position == position })
		if tip := log.Tip(); !same || int(tip.Count) != len(model) || tip.Size != int64(len(model))*size {
			t.Fatalf("past %d the log has %v, at %+v; want %v", after, entries, tip, model[skipped:])
		}
	}
}

func TestAGapIsExactWhereverASubscriberCanStand(t *testing.T) {
	random, gap := testkit.Random(t), Gap{Record: &pb.Gap{}}
	var all, ends []uint64
	for seq := uint64(0); len(ends) < 2*maxRuns; {
		var step []uint64
		for range 1 + random.IntN(20) {
			seq += 1 + random.Uint64N(3)
			step = append(step, seq)
		}
		gap.extend(0, step)
		all, ends = append(all, step...), append(ends, seq)
	}
	exact := slices.Concat(all[:singleRuns], ends[len(ends)-200:])
	for i, cursor := range all {
		got, want := gap.CountAbove(cursor), uint64(len(all)-1-i)
		if got < want || got > want && slices.Contains(exact, cursor) {
			t.Fatalf("above %d it counts %d; want %d", cursor, got, want)
		}
	}
	if len(gap.Record.Runs) > maxRuns || gap.CountAbove(0) != uint64(len(all)) {
		t.Errorf("%d runs count %d of %d messages", len(gap.Record.Runs), gap.CountAbove(0), len(all))
	}
}

func FuzzDecodeGap(f *testing.F) {
	f.Add([]byte("\x0a\x04\x08\x02\x10\x05"), uint64(4))
	f.Fuzz(func(_ *testing.T, data []byte, cursor uint64) {
		if gap, err := decodeGap("1.0", "lane", data); err == nil {
			gap.extend(cursor, []uint64{gap.Last() + 1})
			gap.CountAbove(cursor)
		}
	})
}

func TestAFailedTurnWritesNothing(t *testing.T) {
	w := newWriter(t, store.NewMemory())
	err := w.Do(func(turn *Turn) error {
		turn.Put("key", nil)
		turn.Fail(errors.New("unreadable"))
		return nil
	})
	if _, found, _ := w.Store.Get("key"); found || err == nil {
		t.Errorf("the turn was written, or gave %v", err)
	}
}

// slowStore takes a while for each write.
type slowStore struct{ store.Store }

func (s slowStore) Write(batch *store.Batch) error {
	time.Sleep(10 * time.Millisecond)
	return s.Store.Write(batch)
}

func TestOneUsersChangesDoNotStarveAnothers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, value := newWriter(t, slowStore{store.NewMemory()}), make([]byte, 1<<20)
		var applied atomic.Int64
		var greedy sync.WaitGroup
		for i := range uint64(256) {
			greedy.Go(func() {
				testkit.Check(t, w.DoFor(t.Context(), "greedy", len(value), func(turn *Turn) error {
					turn.Put(Number(i), value)
					applied.Add(1)
					return nil
				}))
			})
		}
		synctest.Wait()
		testkit.Check(t, w.DoFor(t.Context(), "modest", 1, func(*Turn) error {
			if ahead := applied.Load(); ahead > queueSize/2>>20 {
				t.Errorf("%d changes of the greedy user went first", ahead)
			}
			return nil
		}))
		greedy.Wait()
	})
}

func TestAGapIsCutAtASequenceNumber(t *testing.T) {
	gap := Gap{Record: &pb.Gap{Runs: []*pb.Gap_Run{{Count: 1, Last: 4}, {Count: 1, Last: 6}, {Count: 5, Last: 20}}}}
	for at, want := range map[uint64]struct{ count, last uint64 }{
		0: {}, 3: {}, 5: {count: 1, last: 4}, 6: {count: 2, last: 6}, 15: {count: 6, last: 15}, 99: {count: 7, last: 20},
	} {
		if part := gap.UpTo(at); part.CountAbove(0) != want.count || part.Last() != want.last {
			t.Errorf("up to %d it has %d messages, the last at %d", at, part.CountAbove(0), part.Last())
		}
	}
}
