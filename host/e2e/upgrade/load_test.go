//go:build unix

package upgrade

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// pause is the time between two writes of a workload.
const pause = 50 * time.Millisecond

// load runs all workloads at once.
type load struct {
	c        *cluster
	writers  []*writer
	stopping atomic.Bool
	running  sync.WaitGroup
}

// writer is a workload under way.
type writer struct {
	workload
	name       string
	durability durability
	rounds     atomic.Int64
}

func startLoad(c *cluster) *load {
	l := &load{c: c}
	c.Cleanup(l.stop)
	for i, w := range workloads {
		// Each starts at another node, and moves on when that one stops.
		first := i % len(c.nodes)
		via := c.connect(patience, slices.Concat(c.nodes[first:], c.nodes[:first])...)
		l.writers = append(l.writers, &writer{workload: w.prepare(c, via), name: w.name, durability: w.durability})
	}
	for _, w := range l.writers {
		l.running.Go(func() { l.run(c.Context(), w) })
	}
	return l
}

func (l *load) run(ctx context.Context, w *writer) {
	for round := 0; !l.stopping.Load(); round++ {
		err := w.write(round)
		if ctx.Err() != nil {
			return // the test has already failed
		}
		if err != nil {
			l.c.Errorf("round %d of %s: %v", round, w.name, err)
			return
		}
		w.rounds.Add(1)
		time.Sleep(pause)
	}
}

// awaitProgress returns once each workload has made some more writes, so that every stage has its share.
func (l *load) awaitProgress() {
	var goals []int64
	for _, w := range l.writers {
		goals = append(goals, w.rounds.Load()+5)
	}
	for i, w := range l.writers {
		l.c.eventually("the progress of "+w.name, func() error {
			if l.c.Failed() {
				l.c.FailNow()
			}
			if w.rounds.Load() < goals[i] {
				return fmt.Errorf("it is stuck in round %d", w.rounds.Load())
			}
			return nil
		})
	}
}

// stop lets the writes that are under way finish.
func (l *load) stop() {
	l.stopping.Store(true)
	l.running.Wait()
}

// check checks the results of the stopped workloads that have at least the given durability.
func (l *load) check(c *cluster, least durability) {
	for _, w := range l.writers {
		if w.durability >= least {
			rounds := int(w.rounds.Load())
			what := fmt.Sprintf("%d rounds of %s", rounds, w.name)
			c.step("checking %s", what)
			c.onEachNode(what, func(n *node) error { return w.check(n, rounds) })
		}
	}
}
