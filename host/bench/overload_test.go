package bench

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/internal/loadgen"
	"golang.org/x/sync/errgroup"
)

// BenchmarkOverload offers one pool of a three-node cluster ten times what it can serve,
// whether or not replies come, while a second pool is called as usual.
func BenchmarkOverload(b *testing.B) {
	for name, rounds := range map[string]int32{"short": 600_000, "long": 20_000_000} {
		b.Run(name, func(b *testing.B) {
			nodes := startCounter(b, 3)
			n := nodes[0]
			_, err := n.client.PutModule(b.Context(), "hog", wasmtest.Busy(rounds))
			testkit.Check(b, err)
			_, err = n.client.PutPool(b.Context(), "hog", client.PoolSpec{Module: "hog", Containers: 768})
			testkit.Check(b, err)
			// All of it enters at one node, and is for the containers of one.
			hog := func(via *client.Client, i int) error {
				_, err := via.Call(b.Context(), client.Call{Pool: "hog", Method: "m", To: fmt.Sprint("direct_id:", 3*(i%256))})
				return err
			}
			capacity := loadOn(nodes[:1], loadgen.Calls{Pool: "hog", Method: "m", Keys: 768}).over(8).runFor(b, 3*time.Second).Rate()
			other := newLoad(nodes[:1], "add", 64).over(2)
			other.run(b, 200)

			const length = 20 * time.Second
			var usual loadgen.Report
			var group sync.WaitGroup
			group.Go(func() { usual = other.runFor(b, length) })
			began := time.Now()
			codes, peakMB := offer(b, n, 10*capacity, length, hog)
			seconds := time.Since(began).Seconds()
			group.Wait()
			n.verify(b, other)
			deaths := 0
			for _, n := range nodes {
				deaths += strings.Count(n.Output(), "state=dead")
			}
			b.Log(codes)
			reportMedians(b, map[string][]float64{
				"capacity/s": {capacity}, "served/s": {float64(codes[""]) / seconds}, "shed/s": {float64(codes[client.Overloaded]) / seconds},
				"peak-MB": {peakMB[1]}, "memory-growth": {peakMB[1] / peakMB[0]}, "deaths": {float64(deaths)},
				"other-p50-ms": {usual.Latency.Quantile(0.5).Seconds() * 1e3}, "other-p99-ms": {usual.Latency.Quantile(0.99).Seconds() * 1e3},
			})
		})
	}
}

// offer starts calls at a fixed rate, and gives how they ended and the node's peak memory in each half.
func offer(b *testing.B, n counterNode, rate float64, length time.Duration, call func(*client.Client, int) error) (codes map[client.Code]int, peakMB [2]float64) {
	const maxConnections = 10_000
	transport := &http.Transport{MaxIdleConnsPerHost: maxConnections}
	defer transport.CloseIdleConnections()
	via, err := client.New(client.Options{URL: n.url, Token: token, RetryFor: -1, HTTPClient: &http.Client{Transport: transport}})
	testkit.Check(b, err)
	var calls errgroup.Group
	var mu sync.Mutex
	calls.SetLimit(maxConnections)
	codes = map[client.Code]int{}
	for began, sent := time.Now(), 0; time.Since(began) < length; time.Sleep(10 * time.Millisecond) {
		half := 2 * time.Since(began) / (length + time.Second)
		peakMB[half] = max(peakMB[half], residentMB(b, n.Pid))
		for due := int(time.Since(began).Seconds() * rate); sent < due; sent++ {
			number := sent
			calls.TryGo(func() error {
				err := call(via, number)
				code := client.CodeOf(err)
				mu.Lock()
				defer mu.Unlock()
				codes[code]++
				if err != nil && codes[code] == 1 {
					b.Logf("the first %s: %v", code, err)
				}
				return nil
			})
		}
	}
	_ = calls.Wait()
	return codes, peakMB
}
