package store

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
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

func TestCutsDivideALevelEvenlyInAnyOrderOfItsTables(t *testing.T) {
	key := func(n int) []byte { return fmt.Appendf(nil, "%04d", n) }
	var tables []badger.TableInfo
	for _, n := range newRand(t).Perm(100) {
		left, right := y.KeyWithTs(key(10*n), 1), y.KeyWithTs(key(10*n+9), 1)
		tables = append(tables, badger.TableInfo{Level: 6, Left: left, Right: right, OnDiskSize: 2})
	}
	want := [][]byte{key(299), key(599), key(899)}
	if got := cutKeys(tables, 60); !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("the cuts are after %q, want %q", got, want)
	}
}
