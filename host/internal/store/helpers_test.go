package store

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

var seedFlag = flag.Uint64("seed", 0, "replay the random tests with this seed")

func newRand(t *testing.T) *rand.Rand {
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("-seed=%d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open opens a Badger store whose collector runs only when the test calls it.
func open(t testing.TB, dir string) *Badger {
	t.Helper()
	b, err := OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey()})
	must(t, err)
	b.stop()
	b.stopped.Wait()
	t.Cleanup(func() { must(t, b.Close()) })
	return b
}

// eachStore runs test on both stores. restart closes the store and opens it again.
func eachStore(t *testing.T, test func(t *testing.T, s Store, restart func() Store)) {
	t.Run("memory", func(t *testing.T) {
		m := NewMemory()
		test(t, m, func() Store { m = m.Crash(); return m })
	})
	t.Run("badger", func(t *testing.T) {
		dir := t.TempDir()
		b := open(t, dir)
		test(t, b, func() Store { must(t, b.Close()); b = open(t, dir); return b })
	})
}

func batchOf(items ...Item) *Batch {
	var batch Batch
	for _, item := range items {
		batch.Add(Change{Item: item})
	}
	return &batch
}

func put(t testing.TB, s Store, key string, value []byte) {
	t.Helper()
	must(t, s.Write(batchOf(Item{Key: key, Value: value})))
}

// noise gives bytes that depend only on seed and do not compress.
func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(data)
	return data
}

// numbered gives count items in key order, all with one value.
func numbered(prefix string, count int, value []byte) []Item {
	items := make([]Item, count)
	for i := range items {
		items[i] = Item{Key: fmt.Sprintf("%s%08d", prefix, i), Value: value}
	}
	return items
}

func scan(t testing.TB, r Reader, start, end string) (items []Item) {
	t.Helper()
	must(t, r.Scan(start, end, func(item Item) bool { items = append(items, item); return true }))
	return items
}

func sameItem(a, b Item) bool {
	return a.Key == b.Key && a.Expires == b.Expires && bytes.Equal(a.Value, b.Value)
}

func wantItems(t testing.TB, got, want []Item) {
	t.Helper()
	if slices.EqualFunc(got, want, sameItem) {
		return
	}
	for i := range min(len(got), len(want)) {
		if g, w := got[i], want[i]; !sameItem(g, w) {
			t.Fatalf("item %d is %.40q = %.20q (%d bytes, expires %d), want %.40q = %.20q (%d bytes, expires %d)",
				i, g.Key, g.Value, len(g.Value), g.Expires, w.Key, w.Value, len(w.Value), w.Expires)
		}
	}
	t.Fatalf("got %d items, want %d", len(got), len(want))
}

func wantGet(t testing.TB, r Reader, key string, want []byte, wantFound bool) {
	t.Helper()
	got, found, err := r.Get(key)
	must(t, err)
	if found != wantFound || !bytes.Equal(got, want) {
		t.Fatalf("Get(%.40q) = %.20q (%d bytes), %v; want %.20q (%d bytes), %v", key, got, len(got), found, want, len(want), wantFound)
	}
}
