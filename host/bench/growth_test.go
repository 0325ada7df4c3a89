package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/internal/loadgen"
)

// BenchmarkGrowth multiplies one thing at a time by ten, each on a node of its own, and gives
// the time per durable add against the base's. The pools share the keys out among them.
func BenchmarkGrowth(b *testing.B) {
	shapes := []struct {
		name                                        string
		keys, containers, pools, value, connections int
	}{
		{"base", 1000, 16, 1, 100, 64},
		{"keys", 10_000, 16, 1, 100, 64},
		{"containers", 1000, 160, 1, 100, 64},
		{"pools", 1000, 16, 10, 100, 64},
		{"value", 1000, 16, 1, 1000, 64},
		{"connections", 1000, 16, 1, 100, 640},
	}
	var all []*contender
	var checks []func()
	for _, s := range shapes {
		nodes := startNodes(b, 1)
		_, err := nodes[0].client.PutModule(b.Context(), "padded", testkit.Plugin(b, "host/bench/testdata/padded"))
		testkit.Check(b, err)
		pools := make([]loadgen.Calls, s.pools)
		for i := range pools {
			pools[i] = loadgen.Calls{Pool: fmt.Sprint("p", i), Method: "add", Keys: s.keys / s.pools, Body: make([]byte, s.value)}
			_, err := nodes[0].client.PutPool(b.Context(), pools[i].Pool, client.PoolSpec{Module: "padded", Containers: s.containers})
			testkit.Check(b, err)
		}
		adds := loadOn(nodes, pools...).over(s.connections)
		adds.run(b, s.keys) // starts the instances and stores every key
		all, checks = append(all, contend(adds)), append(checks, func() { nodes[0].verify(b, adds) })
	}
	alternate(b, 7, 1500*time.Millisecond, all...)
	rows := []string{"ten times the\tkeys\tcontainers\tpools\tvalue bytes\tconnections\tcalls/s\tp50 ms\tp99 ms\tcost/base"}
	for i, s := range shapes {
		checks[i]()
		cost := all[0].ratio(rate, all[i])
		rows = append(rows, fmt.Sprintf("%s\t%d\t%d\t%d\t%d\t%d\t%s\t%.2f", s.name, s.keys, s.containers, s.pools, s.value, s.connections, all[i].cells(), cost))
		if i > 0 {
			b.ReportMetric(cost, s.name+"-growth")
		}
	}
	printTable(rows)
}
