package route

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// containersAtOnce is how many containers of one batch are under way together.
const containersAtOnce = 16

// Batch runs calls that have passed their Check, each on the container of its key, and
// those of one container in order. It tells done of each call's end, from several goroutines.
func (r *Router) Batch(ctx context.Context, p *pool.Pool, trace string, calls []pool.Call, done func(index int, answer Answer, err error)) {
	series := pool.Call{Series: true, Method: "batch"}
	if r.Tracer != nil {
		var end func(error)
		series.Trace, end = r.Tracer.Start(trace, "batch", p.Name(), series.Method, -1)
		defer end(nil)
	}
	began := time.Now()
	finish := func(index int, answer Answer, err error) {
		if !r.Untimed {
			p.Calls.Observe(time.Since(began), err)
		}
		done(index, answer, err)
	}
	byContainer := map[int][]int{}
	for i, call := range calls {
		number := p.ContainerOf(call.Key)
		byContainer[number] = append(byContainer[number], i)
	}
	var stalled atomic.Bool // one container has waited its full time, so the rest wait no more
	var group errgroup.Group
	group.SetLimit(containersAtOnce)
	for number, indexes := range byContainer {
		group.Go(func() error {
			d := delivery{Router: r, pool: p, container: number, call: series}
			if !stalled.Load() {
				d.patience = r.RetryTimeout
			}
			d.runSeries(ctx, calls, indexes, finish)
			stalled.CompareAndSwap(false, d.gaveUp)
			return nil
		})
	}
	_ = group.Wait() // errors go to done
}

// runSeries delivers the calls at those indexes, in as many turns as their container takes.
// The turns share one id, so that a call which ran in a lost attempt is known in any later one.
func (d *delivery) runSeries(ctx context.Context, calls []pool.Call, indexes []int, done func(int, Answer, error)) {
	var input []byte
	starts := make([]int, len(indexes))
	for n, i := range indexes {
		starts[n], input = len(input), pool.AppendToSeries(input, i, calls[i])
		if calls[i].ID != "" { // as alone, an open outcome is then settled by a repeat
			d.identify(&d.call)
		}
	}
	for next := 0; next < len(indexes); {
		d.call.Input = input[starts[next]:]
		var outcomes []pool.Outcome
		answer, err := Answer{Container: d.container}, ctx.Err()
		if err != nil {
			err = d.verdict(wire.Errorf(wire.Unavailable, "the call was cancelled before it ran: %v", err))
		} else if answer, err = d.run(ctx, nil); err == nil {
			outcomes, err = pool.SeriesOutcomes(answer.Output)
		}
		if err != nil {
			for _, i := range indexes[next:] {
				done(i, Answer{Container: d.container, Node: answer.Node}, err)
			}
			return
		}
		for _, o := range outcomes[:min(len(outcomes), len(indexes)-next)] {
			answer.Reply = o.Reply
			done(indexes[next], answer, d.verdict(o.Err))
			next++
		}
	}
}
