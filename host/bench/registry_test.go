package bench

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/internal/loadgen"
)

func request(line, body string) loadgen.Request {
	method, path, _ := strings.Cut(line, " ")
	return loadgen.Request{Method: method, Path: []byte(path), Body: []byte(body)}
}

// spread makes a load of count different requests.
func spread(n counterNode, count int, one func(i int) loadgen.Request) *load {
	l, all := loadOn([]counterNode{n}), make([]loadgen.Request, count)
	for i := range all {
		all[i] = one(i)
	}
	l.plan.Fill = func(r *loadgen.Request, number int64, _ int) {
		next := all[number%int64(count)]
		r.Method, r.Path, r.Body = next.Method, append(r.Path, next.Path...), append(r.Body, next.Body...)
	}
	return l
}

// BenchmarkRegistry runs heartbeats with no work waiting, and routes, on a node with 100
// agents and 100 pending tasks and on one with 100,000 of each.
func BenchmarkRegistry(b *testing.B) {
	const calls = 128_000
	ceiling, loads, samples := newLoad([]counterNode{startBareEcho(b)}, "add", 1), map[string]*load{}, map[string][]float64{}
	var nodes []counterNode
	for name, size := range map[string]int{"small": 100, "large": 100_000} {
		n := startCounter(b, 1, "--registry-stale-after=1h", "--registry-offline-after=1h")[0]
		loads["beat-"+name] = spread(n, size, func(i int) loadgen.Request {
			return request("POST /api/hub/heartbeat", fmt.Sprintf(`{"agent_id":"agent-%d","hostname":"host","status":"idle","skills_count":2,"uptime_seconds":60,"skill_names":["all","s%d"]}`, i, i%50))
		})
		loads["route-"+name] = spread(n, 50, func(i int) loadgen.Request { return request(fmt.Sprint("GET /api/registry/route?skill=s", i), "") })
		spread(n, size, func(i int) loadgen.Request {
			return request("POST /api/hub/tasks", fmt.Sprintf(`{"skill":"other-%d","ttl":3600}`, i%1000))
		}).run(b, size)
		loads["beat-"+name].run(b, calls)
		nodes = append(nodes, n)
	}
	for range 5 {
		rates := map[string]float64{"echo": ceiling.run(b, calls)}
		for name, l := range loads {
			rates[name] = l.run(b, calls)
		}
		for name, value := range map[string]float64{
			"beats/s": rates["beat-small"], "beat/echo": rates["beat-small"] / rates["echo"],
			"beat-growth": rates["beat-small"] / rates["beat-large"], "route-growth": rates["route-small"] / rates["route-large"],
		} {
			samples[name] = append(samples[name], value)
		}
	}
	written := func() (all string) {
		for _, n := range nodes {
			counts, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", n.Pid))
			testkit.Check(b, err)
			all += regexp.MustCompile(`\nwrite_bytes: \d+`).FindString(string(counts))
		}
		return all
	}
	time.Sleep(5 * time.Second)
	before := written()
	if loads["beat-small"].run(b, calls); written() != before {
		b.Errorf("heartbeats wrote to the disk: %s\n%s", before, written())
	}
	reportMedians(b, samples)
}
