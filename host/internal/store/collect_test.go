package store

import (
	"bytes"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// collectNow runs a round of the collector however recent the last one was.
func collectNow(t *testing.T, b *Badger) {
	t.Helper()
	b.collector.nextSweep = time.Time{}
	must(t, b.collect(t.Context()))
}

func sealed(t *testing.T, b *Badger) int64 {
	t.Helper()
	size, err := b.sealedLogBytes()
	must(t, err)
	return size
}

func TestLargeValuesAreReclaimed(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	b := open(t, dir)
	value := noise(1, 4<<20)
	// Every value-log file gets a value that stays, so collecting has to move it.
	var kept []Item
	churn := func() {
		for i := range 24 {
			var batch Batch
			batch.Delete(fmt.Sprint("log", i-1))
			batch.Put(fmt.Sprint("log", i), value[:2<<20])
			batch.Put("replaced", value[:2<<20])
			if i%4 == 0 {
				kept = append(kept, Item{Key: fmt.Sprintf("kept%03d", len(kept)), Value: noise(len(kept), largeValue)})
				batch.Add(Change{Item: kept[len(kept)-1]})
			}
			must(t, b.Write(&batch))
		}
	}
	put(t, b, "a", value)
	put(t, b, "replaced", value)
	view, err := b.View()
	must(t, err)
	churn()
	collectNow(t, b)
	wantGet(t, view, "replaced", value, true)
	view.Close()

	var done atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for !done.Load() {
			if got, _, err := b.Get("a"); err != nil || !bytes.Equal(got, value) {
				t.Errorf("a read during collection gave %d bytes, %v", len(got), err)
				return
			}
		}
	})
	stopReader := func() { done.Store(true); reader.Wait() }
	defer stopReader()
	// A read in progress can put off a part of the work until the next round.
	reclaim := func() {
		t.Helper()
		for round := 0; sealed(t, b) > valueLogSize+20<<20; round++ {
			if round == 100 {
				t.Fatalf("the value log keeps %d MiB for 9 MiB of values", sealed(t, b)>>20)
			}
			time.Sleep(20 * time.Millisecond)
			collectNow(t, b)
		}
	}
	for range 2 {
		reclaim()
		churn()
	}
	stopReader()

	// Garbage from before a restart is found too.
	must(t, b.Close())
	b = open(t, dir)
	reclaim()
	wantItems(t, scan(t, b, "kept", "log"), kept)
	wantGet(t, b, "log22", nil, false)
}

func TestIdleStoreReclaimsExpiredValues(t *testing.T) {
	t.Parallel()
	b, err := OpenBadger(BadgerOptions{Dir: t.TempDir(), Key: suiteKey()})
	must(t, err)
	defer func() { must(t, b.Close()) }()
	view, err := b.View()
	must(t, err)
	for _, item := range numbered("k", 20, noise(1, 4<<20)) {
		item.Expires = time.Now().Unix() + 3
		must(t, b.Write(batchOf(item)))
	}
	if size := sealed(t, b); size < 2*valueLogSize {
		t.Fatalf("the value log has only %d MiB", size>>20)
	}
	view.Close()
	for deadline := time.Now().Add(time.Minute); sealed(t, b) > 0; time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the value log still has %d MiB", sealed(t, b)>>20)
		}
	}
}

func TestExpiredItemsLeaveTablesThatGetNoWrites(t *testing.T) {
	t.Parallel()
	b := open(t, t.TempDir())
	tableBytes := func() (total int) {
		must(t, b.forceCompaction(t.Context()))
		for _, table := range b.db.Tables() {
			total += int(table.OnDiskSize)
		}
		return total
	}
	at := time.Now().Unix() + 3
	items := numbered("k", 600, noise(1, 20<<10))
	for i := range items {
		items[i].Expires = at
	}
	must(t, b.Write(batchOf(items...)))
	full := tableBytes()
	time.Sleep(time.Until(time.Unix(at, 0)))
	collectNow(t, b)
	if size := tableBytes(); size > 1<<20 {
		t.Fatalf("the tables went from %d to %d KiB", full>>10, size>>10)
	}
}

func TestScanSkipsManyOldVersions(t *testing.T) {
	b := open(t, t.TempDir())
	items := []Item{{Key: "a"}, {Key: "a\x00"}, {Key: "b"}}
	for i := range 100 {
		items[i%2].Value = []byte{byte(i)}
		must(t, b.Write(batchOf(items...)))
	}
	wantItems(t, scan(t, b, "a", "b"), items[:2])
}

func BenchmarkSmallWrite(b *testing.B) {
	s := open(b, b.TempDir())
	value := noise(1, 200)
	for i := 0; b.Loop(); i++ {
		put(b, s, fmt.Sprintf("log%012d", i), value)
	}
}

func TestMemoryIsGivenBackOnlyAfterLoad(t *testing.T) {
	var load loadWatch
	count := func(rounds int, written int64) (n int) {
		for range rounds {
			if load.ended(written) {
				n++
			}
		}
		return n
	}
	if idle, busy, after := count(100, 100), count(100, memtableSize), count(100, 100); idle != 0 || busy != 0 || after != 2 {
		t.Fatalf("it was given back %d times when idle, %d when busy and %d afterwards", idle, busy, after)
	}
}
