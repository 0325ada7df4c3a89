package store

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

// model is what a Reader should hold.
type model map[string]Item

func (m model) apply(c Change) {
	if c.Deleted || c.Expires == past {
		delete(m, c.Key)
	} else {
		m[c.Key] = c.Item
	}
}

func (m model) under(prefix string) model {
	cut := model{}
	for key, item := range m {
		if rest, ok := strings.CutPrefix(key, prefix); ok {
			item.Key = rest
			cut[rest] = item
		}
	}
	return cut
}

// check compares a few random reads of r with m.
func (m model) check(t *testing.T, rng *rand.Rand, r Reader) {
	t.Helper()
	keys := slices.Sorted(maps.Keys(m))
	for range 4 {
		key := randomKey(rng, 0)
		item, found := m[key]
		wantGet(t, r, key, item.Value, found)

		start, end, limit := randomKey(rng, 0), randomKey(rng, 0), 1+rng.IntN(1<<rng.IntN(10))
		var got, want []Item
		for _, key := range keys {
			if key >= start && (end == "" || key < end) && len(want) < limit {
				want = append(want, m[key])
			}
		}
		must(t, r.Scan(start, end, func(item Item) bool { got = append(got, item); return len(got) < limit }))
		wantItems(t, got, want)
	}
}

const past = 1

func randomKey(rng *rand.Rand, minLen int) string {
	const alphabet = "\x00\x01aip\xfe\xff"
	key := make([]byte, minLen+rng.IntN(4))
	for i := range key {
		key[i] = alphabet[rng.IntN(len(alphabet))]
	}
	return string(key)
}

func randomChange(rng *rand.Rand) Change {
	c := Change{Item: Item{Key: randomKey(rng, 1)}}
	if rng.IntN(3) == 0 {
		c.Deleted = true
		return c
	}
	size := rng.IntN(20)
	if rng.IntN(100) == 0 {
		size = []int{largeValue - 1, largeValue, chunkSize, chunkSize + 1}[rng.IntN(4)]
	}
	c.Value = noise(rng.Int(), size)
	c.Expires = []int64{0, 0, 0, past, time.Now().Unix() + 3600}[rng.IntN(5)]
	return c
}

func TestStoreMatchesModel(t *testing.T) {
	eachStore(t, func(t *testing.T, s Store, restart func() Store) {
		rng := newRand(t)
		want := model{}
		views := map[View]model{}
		for step := range 400 {
			var batch Batch
			for range rng.IntN(1 << rng.IntN(8)) {
				c := randomChange(rng)
				batch.Add(c)
				want.apply(c)
			}
			overlay := Overlay{Changes: &batch, Base: s}
			want.check(t, rng, overlay)
			prefix := randomKey(rng, 0)
			want.under(prefix).check(t, rng, Prefixed{Prefix: prefix, Base: overlay})

			must(t, s.Write(&batch))
			want.check(t, rng, s)
			for view, then := range views {
				then.check(t, rng, view)
			}
			if step%70 == 0 {
				view, err := s.View()
				must(t, err)
				views[view] = maps.Clone(want)
			}
			if b, ok := s.(*Badger); ok && step%100 == 50 {
				must(t, b.collect(t.Context()))
				must(t, b.forceCompaction(t.Context()))
			}
			if step%160 == 159 {
				s = restart()
				clear(views)
			}
		}
	})
}

func TestBatchMatchesModel(t *testing.T) {
	rng := newRand(t)
	check := func(batch *Batch, want map[string]Change) {
		t.Helper()
		size := 0
		var ordered []Change
		for _, key := range slices.Sorted(maps.Keys(want)) {
			c := want[key]
			size += len(key) + len(c.Value)
			ordered = append(ordered, c)
			live := !c.Deleted && c.Expires != past
			if value, found, changed := batch.Lookup(key); !changed || found != live || live && !slices.Equal(value, c.Value) {
				t.Fatalf("Lookup(%q) = %.20q, %v, %v", key, value, found, changed)
			}
		}
		same := func(a, b Change) bool { return a.Deleted == b.Deleted && sameItem(a.Item, b.Item) }
		if batch.Len() != len(want) || batch.Size() != size || !slices.EqualFunc(slices.Collect(batch.All()), ordered, same) {
			t.Fatalf("the batch has %d changes of %d bytes that differ from the %d of %d bytes wanted", batch.Len(), batch.Size(), len(want), size)
		}
		if _, found, changed := batch.Lookup("absent"); found || changed {
			t.Fatal("Lookup knows a key that was never changed")
		}
	}
	batches, wants := []*Batch{{}}, []map[string]Change{{}}
	for step := range 5000 {
		i := rng.IntN(len(batches))
		if step%500 == 0 {
			batches, wants = append(batches, batches[i].Clone()), append(wants, maps.Clone(wants[i]))
		}
		c := randomChange(rng)
		switch {
		case c.Deleted:
			batches[i].Delete(c.Key)
		case c.Expires == 0:
			batches[i].Put(c.Key, c.Value)
		default:
			batches[i].Add(c)
		}
		wants[i][c.Key] = c
	}
	for i, batch := range batches {
		check(batch, wants[i])
	}
}

// A Prefixed reader has an item under the empty key when Base holds the bare prefix.
func TestOverlayOnPrefixedMatchesModel(t *testing.T) {
	rng := newRand(t)
	for range 300 {
		base, want := NewMemory(), model{}
		var below, above Batch
		for range rng.IntN(30) {
			c := randomChange(rng)
			c.Key = "p" + c.Key[1:]
			below.Add(c)
			want.apply(c)
		}
		must(t, base.Write(&below))
		want = want.under("p")
		for range rng.IntN(1 << rng.IntN(10)) {
			c := randomChange(rng)
			c.Key = c.Key[1:]
			above.Add(c)
			want.apply(c)
		}
		want.check(t, rng, Overlay{Changes: &above, Base: Prefixed{Prefix: "p", Base: base}})
	}
}

func TestPrefixEndBoundsExactlyThePrefix(t *testing.T) {
	rng := newRand(t)
	for range 50000 {
		prefix, key := randomKey(rng, 0), randomKey(rng, 0)
		end := PrefixEnd(prefix)
		if inside := key >= prefix && (end == "" || key < end); inside != strings.HasPrefix(key, prefix) {
			t.Fatalf("PrefixEnd(%q) = %q, which is wrong for %q", prefix, end, key)
		}
	}
}
