package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/y"
)

func TestCompactFreesWhatWasDeleted(t *testing.T) {
	t.Parallel()
	b, err := OpenBadger(BadgerOptions{Dir: t.TempDir(), Key: suiteKey()})
	must(t, err)
	defer b.Close()
	tables := func() (size int) {
		for _, table := range b.db.Tables() {
			size += int(table.OnDiskSize)
		}
		return size
	}
	var writes, deletes Batch
	for i := range 400 {
		writes.Put(fmt.Sprint("k", i), noise(i, 32<<10))
		deletes.Delete(fmt.Sprint("k", i+1))
	}
	must(t, b.Write(&writes))
	must(t, b.Compact(t.Context()))
	full := tables()
	must(t, b.Write(&deletes))

	var writer sync.WaitGroup
	writer.Go(func() {
		for i := range 20 {
			if err := b.Write(batchOf(Item{Key: "meanwhile", Value: noise(i, 8)})); err != nil {
				t.Error(err)
			}
		}
	})
	must(t, b.Compact(t.Context()))
	writer.Wait()
	if left := tables(); left > full/10 {
		t.Errorf("the tables went from %d to %d bytes", full, left)
	}
	wantGet(t, b, "k0", noise(0, 32<<10), true)
	wantGet(t, b, "k1", nil, false)
	wantGet(t, b, "meanwhile", noise(19, 8), true)
	must(t, b.Close())
	if err := b.Compact(t.Context()); !errors.Is(err, ErrClosed) {
		t.Errorf("a closed store gave %v", err)
	}
}

func TestCutsDivideALevelEvenlyWithShortKeys(t *testing.T) {
	long := strings.Repeat("x", 4000)
	for name, c := range map[string]struct {
		format string
		want   []string
		widest int64
	}{
		"short keys":          {"%04d", []string{"0299", "0599", "0899"}, 60},
		"a long end":          {"%04d" + long, []string{"0299", "0599", "0899"}, 60},
		"a long shared start": {long + "%04d", nil, 200},
	} {
		key := func(n int) []byte { return y.KeyWithTs(fmt.Appendf(nil, c.format, n), 1) }
		var tables []badger.TableInfo
		for _, n := range newRand(t).Perm(100) {
			tables = append(tables, badger.TableInfo{Level: 6, Left: key(10 * n), Right: key(10*n + 9), OnDiskSize: 2})
		}
		got, widest := cutKeys(tables, 60)
		same := func(key []byte, want string) bool { return string(key) == want }
		if !slices.EqualFunc(got, c.want, same) || widest != c.widest {
			t.Errorf("%s: the cuts are after %.20q, up to %d bytes apart", name, got, widest)
		}
	}
}
