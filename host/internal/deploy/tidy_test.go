package deploy

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestErasingOnePoolHoldsUpNoOtherDeletion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		logger, machine := slog.New(slog.DiscardHandler), &control.Machine{}
		groups, err := replica.Open(replica.Config{
			Store: store.NewMemory(), Node: 1, Generation: 1, Machines: []replica.Machine{machine}, Logger: logger,
		})
		testkit.Check(t, err)
		defer groups.Close()
		g := control.Group{Group: groups.Group(0), Machine: machine}
		made := control.Change{Counters: control.Counters{Revision: 1}, Pools: map[string]*control.Pool{}}
		for i := range uint32(10) {
			name := fmt.Sprint("p", i)
			made.Pools[name] = &control.Pool{Name: name, ID: control.PoolID{Major: 1 + i}}
		}
		testkit.Check(t, g.Commit(t.Context(), made))

		// Each erasing begins with a Spread, which unlike that of a change can be cancelled. The first one is kept waiting.
		var erasings atomic.Int64
		unblocked := make(chan struct{})
		spread := func(ctx context.Context, _, _ []string) {
			if ctx.Done() != nil && erasings.Add(1) == 1 {
				<-unblocked
			}
		}
		s := &Service{Config: Config{Control: g, Node: 1, Spread: spread, Logger: logger}, committing: fair.New(1)}
		go s.Tidy(t.Context())
		for i := range 10 {
			testkit.Check(t, s.DeletePool(t.Context(), fmt.Sprint("p", i)))
			if left := g.Catalog().Erasing; !slices.Equal(left, []control.PoolID{{Major: 1}}) {
				t.Errorf("after deletion %d, %v are being erased", i, left)
			}
		}
		close(unblocked)
		s.awaitErased(t.Context(), control.PoolID{Major: 1})
		if left := g.Catalog().Erasing; len(left) > 0 {
			t.Errorf("%v were not erased in the background", left)
		}
	})
}
