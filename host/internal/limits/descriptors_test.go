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
	if admitted.Load() != size || share.Free() != 0 {
		t.Fatalf("%d were admitted, and %d are free", admitted.Load(), share.Free())
	}
	share.Release(size)
	if err := share.Take(2 * size); err != nil {
		t.Errorf("an empty share refused one large use: %v", err)
	}
}
