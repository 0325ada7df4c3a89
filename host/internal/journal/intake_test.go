package journal

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestAPoolsFloodWaitsForTheIndexAndOthersDoNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// These stand in for the container, with one change for each batch.
		var logged, indexed atomic.Uint64
		s := &Service{intake: newIntake()}
		s.ingest = func(_ context.Context, batch []entry) (wire.Ingested, error) {
			logged.Add(1)
			return wire.Ingested{Stored: len(batch)}, nil
		}
		s.stats = func(context.Context, system.None) (now statistics, _ error) {
			now.Place.Last = logged.Load()
			now.Unindexed = int(now.Place.Last - indexed.Load())
			return now, nil
		}
		go s.releaseIndexed(t.Context())

		one := []wire.Event{{ID: "e", Text: "text"}}
		flooded := make(chan error, 1)
		go func() {
			_, err := s.Record(t.Context(), "greedy", slices.Repeat(one, 20*stepCount))
			flooded <- err
		}()
		time.Sleep(time.Second)
		if got := logged.Load(); got != 4 {
			t.Fatalf("%d batches of the flood are stored while the index stands still", got)
		}
		_, err := s.Record(t.Context(), "modest", one)
		testkit.Check(t, err)
		_, err = s.Ingest(t.Context(), slices.Repeat(one, 10*stepCount))
		testkit.Check(t, err)
		if got := logged.Load(); got != 4+1+10 {
			t.Fatalf("after the others, %d batches are stored", got)
		}

		indexed.Store(logged.Load())
		time.Sleep(time.Second)
		if logged.Load() == indexed.Load() {
			t.Fatal("the flood did not go on once it was indexed")
		}
		testkit.Check(t, <-flooded) // although the index stands still again
		time.Sleep(3 * catchUpWait)
		if held := s.intake.Total(); held != 0 {
			t.Errorf("%d bytes are still held", held)
		}
	})
}

func TestWarningsAreSpacedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var limit warningLimit
		for i := range 5 {
			if allowed, _ := limit.allow(); allowed != (i == 0) {
				t.Errorf("warning %d was allowed: %t", i, allowed)
			}
		}
		time.Sleep(warningInterval)
		if allowed, suppressed := limit.allow(); !allowed || suppressed != 4 {
			t.Errorf("the next was allowed: %t, after %d", allowed, suppressed)
		}
	})
}
