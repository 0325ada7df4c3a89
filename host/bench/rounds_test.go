package bench

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/meshhost/meshhost/internal/loadgen"
)

// contender is something that is measured once in each round.
type contender struct {
	run     func(*testing.B, time.Duration) loadgen.Report
	reports []loadgen.Report
}

func contend(l *load) *contender { return &contender{run: l.runFor} }

// alternate gives each contender a turn to warm up and then one per round, in an order
// that is reversed each time. With -short there is one brief round, to see that all works.
func alternate(b *testing.B, rounds int, turn time.Duration, all ...*contender) {
	if testing.Short() {
		rounds, turn = 1, turn/4
	}
	for _, c := range all {
		c.run(b, turn/2)
	}
	all = slices.Clone(all)
	for range rounds {
		for _, c := range all {
			c.reports = append(c.reports, c.run(b, turn))
		}
		slices.Reverse(all)
	}
	b.ReportMetric(0, "ns/op")
}

// figure is a number that a turn yields.
type figure func(loadgen.Report) float64

func milliseconds(quantile float64) figure {
	return func(r loadgen.Report) float64 { return r.Latency.Quantile(quantile).Seconds() * 1000 }
}

var (
	rate            figure = loadgen.Report.Rate
	p50, p99, worst        = milliseconds(0.5), milliseconds(0.99), milliseconds(1)
)

func (c *contender) median(f figure) float64 {
	var values []float64
	for _, r := range c.reports {
		values = append(values, f(r))
	}
	return medianOf(values)
}

// ratio gives the median, over the rounds, of c's figure divided by the other's.
func (c *contender) ratio(f figure, other *contender) float64 {
	var values []float64
	for i, r := range c.reports {
		values = append(values, f(r)/f(other.reports[i]))
	}
	return medianOf(values)
}

// cells gives the columns "per second", "p50 ms" and "p99 ms".
func (c *contender) cells() string {
	return fmt.Sprintf("%.0f\t%.2f\t%.2f", c.median(rate), c.median(p50), c.median(p99))
}

// printTable takes rows with tabs between their cells. A benchmark's own log is cut at ten lines.
func printTable(rows []string) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\n%s\n\n", strings.Join(rows, "\n"))
	table.Flush()
}
