package bench

import (
	"fmt"
	"testing"
	"time"
)

// BenchmarkMetricsCost compares a node that counts and times its calls, as by default, with one that does not.
func BenchmarkMetricsCost(b *testing.B) {
	on, off := startCounter(b, 1), startCounter(b, 1, "--no-call-metrics")
	rows := []string{"\tcalls/s with metrics\tp50 ms\tp99 ms\twithout\tp50 ms\tp99 ms\trate with/without"}
	for _, method := range []string{"add", "get"} {
		timed, untimed := newLoad(on, method, 64), newLoad(off, method, 64)
		with, without := contend(timed), contend(untimed)
		alternate(b, 21, time.Second, with, without)
		if method == "add" {
			on[0].verify(b, timed)
			off[0].verify(b, untimed)
		}
		rows = append(rows, fmt.Sprintf("%s\t%s\t%s\t%.3f", method, with.cells(), without.cells(), with.ratio(rate, without)))
		b.ReportMetric(with.ratio(rate, without), method+"-with/without")
	}
	printTable(rows)
}
