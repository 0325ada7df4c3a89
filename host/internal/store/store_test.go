package store

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestAnyKeyIsOrdinary(t *testing.T) {
	eachStore(t, func(t *testing.T, s Store, restart func() Store) {
		var items []Item
		for i, key := range []string{"\x00", "!badger!txn", chunkPrefix, fillerKey, strings.Repeat("k", maxKey), pendingKey, "\xff\xff"} {
			items = append(items, Item{Key: key, Value: noise(i, i*largeValue/3)})
		}
		must(t, s.Write(batchOf(items...)))
		wantItems(t, scan(t, restart(), "", ""), items)
	})
}

func TestBadKeyRefusesTheWholeBatch(t *testing.T) {
	eachStore(t, func(t *testing.T, s Store, _ func() Store) {
		for _, key := range []string{"", strings.Repeat("k", maxKey+1)} {
			if s.Write(batchOf(Item{Key: "a"}, Item{Key: key})) == nil {
				t.Fatalf("a key of %d bytes was taken", len(key))
			}
		}
		put(t, s, "b", nil)
		wantItems(t, scan(t, s, "", ""), []Item{{Key: "b"}})
	})
}

func TestHugeBatch(t *testing.T) {
	eachStore(t, func(t *testing.T, s Store, restart func() Store) {
		items := slices.Concat(
			numbered("a", 100_000, []byte("small")),
			numbered("b", 3, noise(1, 20<<20)),
			numbered("c", 1, noise(2, valueLogSize+12345)),
			numbered("d", 200, noise(3, largeValue-1)))
		must(t, s.Write(batchOf(items...)))
		wantItems(t, scan(t, s, "", ""), items)
		wantItems(t, scan(t, restart(), "", ""), items)
	})
}

func TestVisitMayUseTheStore(t *testing.T) {
	eachStore(t, func(t *testing.T, s Store, _ func() Store) {
		items := numbered("k", 10, []byte("old"))
		must(t, s.Write(batchOf(items...)))
		var seen []Item
		must(t, s.Scan("", "", func(item Item) bool {
			must(t, s.Write(batchOf(numbered("k", 20, []byte("new"))...)))
			wantGet(t, s, item.Key, []byte("new"), true)
			seen = append(seen, item)
			return true
		}))
		wantItems(t, seen, items)
	})
}

func TestUseAfterClose(t *testing.T) {
	eachStore(t, func(t *testing.T, s Store, _ func() Store) {
		wantClosed := func(r Reader, errs ...error) {
			t.Helper()
			_, _, err := r.Get("a")
			for i, err := range append(errs, err, r.Scan("", "", func(Item) bool { return true })) {
				if !errors.Is(err, ErrClosed) {
					t.Errorf("use %d gave %v, want ErrClosed", i, err)
				}
			}
		}
		early, err := s.View()
		must(t, err)
		late, err := s.View()
		must(t, err)
		early.Close()
		early.Close()
		wantClosed(early)
		wantGet(t, late, "a", nil, false)

		must(t, s.Close())
		must(t, s.Close())
		_, err = s.View()
		wantClosed(s, err, s.Write(batchOf(Item{Key: "a"})))
		wantClosed(late)
		late.Close()
	})
}

func TestItemsExpire(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, s Store, restart func() Store) {
		at := time.Now().Unix() + 2
		items := []Item{{Key: "kept", Value: []byte("v")}, {Key: "large", Value: noise(1, largeValue), Expires: at}, {Key: "small", Expires: at}}
		must(t, s.Write(batchOf(Item{Key: "kept", Expires: at})))
		must(t, s.Write(batchOf(items...)))
		if got := scan(t, s, "", ""); time.Now().Unix() < at {
			wantItems(t, got, items)
		}
		s = restart()
		time.Sleep(time.Until(time.Unix(at, 0)))
		wantGet(t, s, "large", nil, false)
		wantGet(t, s, "small", nil, false)
		must(t, s.Write(&Batch{}))
		wantItems(t, scan(t, s, "", ""), items[:1])
	})
}

// Each write gives all keys the same new value, so a torn read shows as two values.
func TestReadsAreWholeUnderWritesAndClose(t *testing.T) {
	eachStore(t, func(t *testing.T, s Store, _ func() Store) {
		const keys, rounds = 40, 120
		write := func(round int) {
			size := 100
			if round%5 == 0 {
				size = largeValue - round%2 // in the value log, or in several pieces
			}
			must(t, s.Write(batchOf(numbered("k", keys, fmt.Appendf(make([]byte, 0, size), "%08d", round)[:size])...)))
		}
		roundOf := func(r Reader) (int, error) {
			var seen []string
			if err := r.Scan("", "", func(item Item) bool { seen = append(seen, string(item.Value[:8])); return true }); err != nil {
				return 0, err
			}
			if len(seen) != keys || slices.Min(seen) != slices.Max(seen) {
				return 0, fmt.Errorf("a scan saw %q", seen)
			}
			return strconv.Atoi(seen[0])
		}
		write(0)
		first, err := s.View()
		must(t, err)
		var acknowledged atomic.Int64
		read := func() error {
			least := int(acknowledged.Load())
			view, err := s.View()
			if err != nil {
				return err
			}
			defer view.Close()
			before, err1 := roundOf(view)
			latest, err2 := roundOf(s)
			after, err3 := roundOf(view)
			if err = errors.Join(err1, err2, err3); err == nil && (before < least || latest < before || after != before) {
				err = fmt.Errorf("after round %d a view saw %d, the store %d and the view %d", least, before, latest, after)
			}
			return err
		}
		var readers sync.WaitGroup
		defer readers.Wait()
		defer func() { must(t, s.Close()) }()
		for range 2 {
			readers.Go(func() {
				err := read()
				for err == nil {
					err = read()
				}
				if !errors.Is(err, ErrClosed) {
					t.Error(err)
				}
			})
		}
		for round := 1; round <= rounds; round++ {
			write(round)
			acknowledged.Store(int64(round))
		}
		if round, err := roundOf(first); round != 0 || err != nil {
			t.Errorf("the first view ends at round %d, %v", round, err)
		}
	})
}

func TestMemoryFreesExpiredItems(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := NewMemory()
		for i := range 1000 {
			must(t, m.Write(batchOf(Item{Key: strconv.Itoa(i), Expires: time.Now().Unix() + 10})))
			time.Sleep(time.Second)
		}
		if items, index := m.items.Len(), m.expiring.Len(); items != 10 || index != 10 {
			t.Fatalf("it holds %d items and %d expiries, want 10 of each", items, index)
		}
	})
}

func TestMemoryFaults(t *testing.T) {
	m := NewMemory()
	refused := batchOf(Item{Key: "refused"})
	broken := errors.New("broken")
	m.FailWrites(broken)
	if err := m.Write(refused); !errors.Is(err, broken) {
		t.Fatalf("got %v, want the injected error", err)
	}
	m.FailWrites(nil)
	m.SetSpace(SpaceNone)
	if err := m.Write(refused); !errors.Is(err, ErrDiskFull) {
		t.Fatalf("got %v, want ErrDiskFull", err)
	}
	m.SetSpace(SpaceLow)
	put(t, m, "kept", nil)
	if m.Writes() != 1 || m.Space() != SpaceLow {
		t.Fatalf("Writes is %d and Space %d", m.Writes(), m.Space())
	}
	next := m.Crash()
	if err := m.Write(refused); !errors.Is(err, ErrClosed) {
		t.Fatalf("a crashed store gave %v, want ErrClosed", err)
	}
	wantItems(t, scan(t, next, "", ""), []Item{{Key: "kept"}})
}
