package limits

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
)

func TestAShareAdmitsExactlyItsSize(t *testing.T) {
	const size = 10
	share := &Share{what: "tests", size: func(int) int { return size }}
	var admitted atomic.Int64
	var takers sync.WaitGroup
	for range 10 * size {
		takers.Go(func() {
			err := share.Take(1)
			if err == nil {
				admitted.Add(1)
			} else if !errors.Is(err, syscall.EMFILE) {
				t.Errorf("the refusal is %v", err)
			}
		})
	}
	takers.Wait()
	if admitted.Load() != size {
		t.Fatalf("%d were admitted", admitted.Load())
	}
	share.Release(size)
	if err := share.Take(2 * size); err != nil {
		t.Errorf("an empty share refused one large use: %v", err)
	}
}

func TestAPoolGetsHalfOfTheDescriptorsThatAreLeft(t *testing.T) {
	share := &Share{what: "tests", size: func(int) int { return 64 }}
	for _, want := range []struct {
		pool  string
		count int
	}{{"first", 32}, {"second", 16}} {
		got := 0
		for share.TakeFor(want.pool, 1) == nil {
			got++
		}
		if got != want.count {
			t.Errorf("the %s pool got %d", want.pool, got)
		}
	}
	share.ReleaseFor("first", 32)
	if err := share.TakeFor("second", 16); err != nil {
		t.Errorf("what one pool gave back is not free: %v", err)
	}
}

func TestAFullShareTakesTheOldestOffer(t *testing.T) {
	share := &Share{what: "tests", size: func(int) int { return 3 }}
	_, withdrawFirst := share.Offer()
	if share.Take(3) != nil || withdrawFirst() {
		t.Fatal("an offer was taken while there was room")
	}
	wanted, withdrawSecond := share.Offer()
	_, withdrawThird := share.Offer()
	if err := share.Take(1); err != nil {
		t.Fatal(err)
	}
	<-wanted
	if !withdrawSecond() || withdrawThird() || share.Take(1) == nil {
		t.Error("one new use did not take just the oldest offer")
	}
}
