package bench

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/internal/loadgen"
)

// BenchmarkSwapAndMigration loads three nodes while they are left alone, while one new
// version follows another, and while one container after another moves. Each version has
// new bytes, so every node compiles it. No call may fail, and the generator retries none.
func BenchmarkSwapAndMigration(b *testing.B) {
	nodes := startCounter(b, 3, "--rebalance-delay=1h")
	c, wasm, adds := nodes[0].client, testkit.Plugin(b, "examples/counter"), newLoad(nodes, "add", 64)
	pool, err := c.Pool(b.Context(), "counter")
	testkit.Check(b, err)
	during := func(change func() error) *contender {
		return &contender{run: func(b *testing.B, d time.Duration) (report loadgen.Report) {
			ctx, stop := context.WithCancel(b.Context())
			var group sync.WaitGroup
			defer group.Wait()
			defer stop()
			group.Go(func() { report = adds.send(ctx, b, 0, 0) })
			for began := time.Now(); time.Since(began) < d; {
				testkit.Check(b, change())
			}
			stop()
			group.Wait()
			return report
		}}
	}
	var swaps, moves int
	steady := contend(adds)
	swapping := during(func() error {
		swaps++
		_, err := c.PutModule(b.Context(), "counter", testkit.Variant(wasm, fmt.Sprint("v", swaps)))
		return err
	})
	moving := during(func() (err error) {
		at := &pool.Placement[moves%len(pool.Placement)]
		moves++
		*at, err = c.Migrate(b.Context(), "counter", at.Container, at.Node%3+1)
		return err
	})
	alternate(b, 5, 3*time.Second, steady, swapping, moving)
	nodes[0].verify(b, adds)

	row := func(name string, c *contender) string {
		return fmt.Sprintf("%s\t%s\t%.0f\t%.2f\t%.2f", name, c.cells(), c.median(worst), c.ratio(p99, steady), c.ratio(rate, steady))
	}
	printTable([]string{
		"\tcalls/s\tp50 ms\tp99 ms\tmax ms\tp99/steady\trate/steady",
		row("steady", steady), row(fmt.Sprint(swaps, " swaps"), swapping), row(fmt.Sprint(moves, " migrations"), moving),
	})
	b.ReportMetric(swapping.ratio(p99, steady), "swap-p99/steady")
	b.ReportMetric(moving.ratio(p99, steady), "migration-p99/steady")
}
