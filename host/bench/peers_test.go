//go:build linux || darwin

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/internal/loadgen"
)

// startWorkerd runs a Durable Object counter that answers on meshhost's routes.
func startWorkerd(b *testing.B) counterNode {
	source := filepath.Join(testkit.Root(), "host", "bench", "testdata", "workerd")
	programs, _ := filepath.Glob(filepath.Join(source, "node_modules", "@cloudflare", "workerd-*", "bin", "workerd"))
	if len(programs) == 0 {
		testkit.Missing(b, "needs workerd: run `just bench`, or `npm ci --ignore-scripts` in host/bench/testdata/workerd")
	}
	n := counterNode{dir: b.TempDir()}
	n.Process = testkit.Start(b, testkit.Command(n.dir, programs[0], "serve", filepath.Join(source, "config.capnp"), "--directory-path", "state="+n.dir, "--control-fd", "1"))
	n.connect(b, "http://127.0.0.1:"+n.Await(`"port":(\d+)\D`))
	return n
}

// bareSyncs writes one page after another through to the disk, in a file that has its size already.
func bareSyncs(b *testing.B) *contender {
	const pageSize, pages = 4096, 1024
	file, err := os.OpenFile(filepath.Join(b.TempDir(), "log"), os.O_CREATE|os.O_WRONLY|syscall.O_DSYNC, 0o600)
	testkit.Check(b, err)
	b.Cleanup(func() { file.Close() })
	page := make([]byte, pageSize)
	for range pages {
		_, err = file.Write(page)
		testkit.Check(b, err)
	}
	return &contender{run: func(b *testing.B, d time.Duration) loadgen.Report {
		r := loadgen.Report{Latency: &loadgen.Histogram{}}
		for ; r.Elapsed < d; r.Succeeded++ {
			began := time.Now()
			_, err := file.WriteAt(page, r.Succeeded%pages*pageSize)
			took := time.Since(began)
			testkit.Check(b, err)
			r.Latency.Add(took)
			r.Elapsed += took
		}
		return r
	}}
}

// BenchmarkBesidePeers gives the same work to meshhost and to workerd, both durable, beside
// bare Echo and the bare disk. Three nodes share the connections without regard to keys, so
// two calls in three are forwarded; workerd stays one process without replicas.
func BenchmarkBesidePeers(b *testing.B) {
	workerd, echo := []counterNode{startWorkerd(b)}, []counterNode{startBareEcho(b)}
	one, three := startCounter(b, 1), startCounter(b, 3)
	var all []*contender
	var checks []func()
	enter := func(nodes []counterNode, l *load) *contender {
		if l.pools[0].Method == "add" {
			checks = append(checks, func() { nodes[0].verify(b, l) })
		}
		all = append(all, contend(l))
		return all[len(all)-1]
	}
	type pair struct {
		name, unit   string
		ours, theirs *contender
	}
	both := func(name, unit string, work func([]counterNode) *load) pair {
		return pair{name, unit, enter(one, work(one)), enter(workerd, work(workerd))}
	}
	add := both("add, 64 keys", "add", func(n []counterNode) *load { return newLoad(n, "add", 64) })
	hot := both("add, one key", "hot", func(n []counterNode) *load { return newLoad(n, "add", 1) })
	lone := both("add, one connection", "lone", func(n []counterNode) *load { return apart(n, "lone", 1).over(1) })
	get := both("get, 64 keys", "get", func(n []counterNode) *load { return newLoad(n, "get", 64) })
	batch := both("add, 64 keys, 16 connections, batches of 100", "batch", func(n []counterNode) *load { return apart(n, "batch", 64).over(16).inBatches(100) })
	add3 := pair{"add, 64 keys, three nodes", "add3", enter(three, newLoad(three, "add", 64)), add.theirs}
	get3 := pair{"get, 64 keys, three nodes", "get3", enter(three, newLoad(three, "get", 64)), get.theirs}
	ceiling, loneCeiling, disk := contend(newLoad(echo, "add", 64)), contend(newLoad(echo, "add", 1).over(1)), bareSyncs(b)
	alternate(b, 9, time.Second, append(all, ceiling, loneCeiling, disk)...)
	for _, check := range checks {
		check()
	}

	rows := []string{"64 connections unless stated\tmeshhost/s\tp50 ms\tp99 ms\tworkerd/s\tp50 ms\tp99 ms\trate/workerd\tp50/workerd\tp99/workerd\trate/Echo\trate/syncs"}
	for _, p := range []pair{add, hot, lone, get, batch, add3, get3} {
		bare := ceiling
		if p == lone {
			bare = loneCeiling
		}
		rows = append(rows, fmt.Sprintf("%s\t%s\t%s\t%.2f\t%.3f\t%.3f\t%.2f\t%.2f", p.name, p.ours.cells(), p.theirs.cells(),
			p.ours.ratio(rate, p.theirs), p.ours.ratio(p50, p.theirs), p.ours.ratio(p99, p.theirs), p.ours.ratio(rate, bare), p.ours.ratio(rate, disk)))
		b.ReportMetric(p.ours.ratio(rate, p.theirs), p.unit+"/workerd")
	}
	printTable(rows)
	printTable([]string{
		"ceiling\tper second\tp50 ms\tp99 ms",
		"bare Echo\t" + ceiling.cells(), "bare Echo, one connection\t" + loneCeiling.cells(), "bare syncs of 4 KiB\t" + disk.cells(),
	})
	b.ReportMetric(add3.ours.ratio(rate, add.ours), "add3/add")
	b.ReportMetric(get3.ours.ratio(rate, get.ours), "get3/get")
	b.ReportMetric(batch.ours.ratio(rate, add.ours), "batch/add")
}
