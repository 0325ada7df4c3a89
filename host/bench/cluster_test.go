package bench

import (
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// BenchmarkFailover kills a node under load, and times how long it is until every
// container has answered a write. The node is the leader in every other round.
func BenchmarkFailover(b *testing.B) {
	var seconds []float64
	for round := range 8 {
		nodes, victim := startCounter(b, 3), round%2*2
		survivor := nodes[1]
		adds := newLoad(nodes[1:2], "add", 64)
		adds.run(b, 10_000+round*999)
		var group sync.WaitGroup
		group.Go(func() { adds.run(b, 20_000) })
		time.Sleep(time.Second / 4)
		killed := time.Now()
		nodes[victim].Crash()
		var probes sync.WaitGroup
		for container := range 16 {
			probes.Go(func() {
				if _, err := survivor.client.Call(b.Context(), client.Call{Pool: "counter", Method: "add", To: "direct_id:" + strconv.Itoa(container)}); err != nil {
					b.Error(err)
				}
			})
		}
		probes.Wait()
		seconds = append(seconds, time.Since(killed).Seconds())
		group.Wait()
		survivor.verify(b, adds)
		for _, n := range nodes {
			n.Crash()
		}
	}
	reportMedians(b, map[string][]float64{"median-s": seconds, "worst-s": {slices.Max(seconds)}})
}

// BenchmarkSaturation counts wrong verdicts over five minutes of full load, with a
// spinning process per core beside it.
func BenchmarkSaturation(b *testing.B) {
	nodes := startCounter(b, 3)
	for range runtime.NumCPU() {
		cmd := testkit.Command(b.TempDir(), os.Args[0])
		cmd.Env = append(cmd.Env, "BENCH_SPIN=1")
		testkit.Start(b, cmd)
	}
	adds := newLoad(nodes, "add", 64)
	for began := time.Now(); time.Since(began) < 5*time.Minute; {
		adds.run(b, 20_000)
	}
	nodes[0].verify(b, adds)
	b.ReportMetric(0, "ns/op")
	for _, state := range []client.NodeState{client.NodeProbeFailed, client.NodeSuspected, client.NodeDead} {
		count := 0
		for _, n := range nodes {
			count += strings.Count(n.Output(), "state="+string(state))
		}
		b.ReportMetric(float64(count), string(state))
	}
}
