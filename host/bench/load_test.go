package bench

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/internal/loadgen"
)

const connections = 64

// load is calls that are sent in several runs, none of which may fail.
type load struct {
	// plan's First counts the calls of all runs so far.
	plan loadgen.Plan
	// pools take the calls in turn.
	pools []loadgen.Calls
}

func newLoad(nodes []counterNode, method string, keys int) *load {
	return loadOn(nodes, loadgen.Calls{Pool: "counter", Method: method, Keys: keys, KeyPrefix: fmt.Sprintf("of-%d-", keys)})
}

func loadOn(nodes []counterNode, pools ...loadgen.Calls) *load {
	l := &load{plan: loadgen.Plan{Token: token, Connections: connections, Timeout: 2 * time.Minute}, pools: pools}
	for _, n := range nodes {
		l.plan.URLs = append(l.plan.URLs, n.url)
	}
	var fills []func(*loadgen.Request, int64, int)
	for _, calls := range pools {
		fills = append(fills, calls.Fill(0))
	}
	l.plan.Fill = func(r *loadgen.Request, number int64, _ int) {
		fills[number%int64(len(fills))](r, number/int64(len(fills)), 1)
	}
	return l
}

// over sets the number of connections.
func (l *load) over(connections int) *load {
	l.plan.Connections = connections
	return l
}

// inBatches is for a load on one pool.
func (l *load) inBatches(size int) *load {
	l.plan.Batch, l.plan.Fill = size, l.pools[0].Fill(size)
	return l
}

// apart gives the load keys of its own.
func apart(nodes []counterNode, name string, keys int) *load {
	return loadOn(nodes, loadgen.Calls{Pool: "counter", Method: "add", Keys: keys, KeyPrefix: name + "-"})
}

// run makes that many calls, and gives their rate per second.
func (l *load) run(b *testing.B, calls int) float64 { return l.send(b.Context(), b, calls, 0).Rate() }

func (l *load) runFor(b *testing.B, d time.Duration) loadgen.Report {
	return l.send(b.Context(), b, 0, d)
}

func (l *load) send(ctx context.Context, b *testing.B, calls int, d time.Duration) loadgen.Report {
	l.plan.Calls, l.plan.Duration = int64(calls), d
	report, err := loadgen.Run(ctx, l.plan)
	if err != nil {
		b.Error(err)
		return loadgen.Report{Latency: &loadgen.Histogram{}}
	} else if report.Failed > 0 {
		b.Errorf("%d calls failed: %v", report.Failed, report.Failures)
	}
	l.plan.First += report.Succeeded
	return report
}

// verify fails a run whose counts are not exactly what was acknowledged.
func (n counterNode) verify(b *testing.B, adds *load) {
	share := func(total int64, among, i int) int64 { return (total + int64(among-1-i)) / int64(among) }
	for p, calls := range adds.pools {
		for k := range calls.Keys {
			key, want := calls.Key(int64(k)), share(share(adds.plan.First, len(adds.pools), p), calls.Keys, k)
			reply, err := n.client.Call(b.Context(), client.Call{Pool: calls.Pool, Method: "get", Key: key})
			if string(reply.Body) != strconv.FormatInt(want, 10) {
				b.Fatalf("%s of %s holds %s after %d adds (%v)", key, calls.Pool, reply.Body, want, err)
			}
		}
	}
}
