package stream

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// The message was secured while node 1 was the whole cluster. That node 3 lacks it too does not show it to be freed.
func TestFetchWaitsForTheOnlyNodeThatAMessageWasSecuredOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.setDelay(without(1))
		old := []dag.Ref{m.add(1, "old").Ref}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if err := m.node(2).Fetch(ctx, "s", old, 0); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("while that node is away it gave %v", err)
		}
		m.setDelay(without(2))
		ctx, cancel = context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if err := m.node(2).Fetch(ctx, "s", old, 2); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("with no answer at all it gave %v", err)
		}
		m.setDelay(func(from, _ uint64, _ []byte) time.Duration {
			if from == 1 {
				return 50 * time.Millisecond
			}
			return time.Millisecond
		})
		// Even where the numbers would allow it, a peer that can be reached is heard first.
		testkit.Check(t, m.node(2).Fetch(t.Context(), "s", old, 1))
		time.Sleep(time.Second)
		m.expect("old")
	})
}

func TestAFreedNameIsUsedAgainWithNoGap(t *testing.T) {
	skipIfShort(t)
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		memo, err := m.carry(1, "s", "1.0/0", "old")
		testkit.Check(t, err)
		testkit.Check(t, m.node(1).Delete(t.Context(), "s"))
		time.Sleep(3 * time.Hour)
		m.hold(1, 2, 3)
		m.add(2, "a")
		time.Sleep(time.Second)
		_, err = m.carry(1, "s", "1.0/0", "b", memo)
		testkit.Check(t, err)
		time.Sleep(time.Second)
		if taken, lost := m.takeAll(2); len(taken) != 2 || lost > 0 {
			t.Errorf("the subscriber got %q and a gap of %d", taken, lost)
		}
	})
}
