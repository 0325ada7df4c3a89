package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// BenchmarkManyStreams compares three nodes that have 100,000 streams with three that have 100. Both get the same
// number of messages first, so the ratios show the cost of the streams and not that of the data.
func BenchmarkManyStreams(b *testing.B) {
	many := 100_000 / *shrink
	few, all := measureStreams(b, 100, many), measureStreams(b, many, many)
	b.ReportMetric(0, "ns/op")
	for unit, value := range all {
		b.ReportMetric(value, unit)
		b.ReportMetric(value/few[unit], unit+"-ratio")
	}
}

// measureStreams spreads messages over some streams, and gives what the cluster costs at rest and how fast it appends.
func measureStreams(b *testing.B, streams, messages int) map[string]float64 {
	// A node unloads a stream after 30 s.
	const settling, resting = 35 * time.Second, 20 * time.Second
	nodes := startNodes(b, 3)
	appendAll := func(count int, pick func(i int) int) float64 {
		return perSecond(b, count, func(i int) error {
			_, err := nodes[i%3].client.Append(b.Context(), fmt.Sprint("cart.", pick(i)), []byte("an item"))
			return err
		})
	}
	appendAll(messages, func(i int) int { return i % streams })
	for _, n := range nodes {
		testkit.Eventually(b, "a node has all streams", func() bool {
			listed, _ := n.client.Streams(b.Context())
			return len(listed) == streams
		})
	}
	time.Sleep(settling)
	before := cpuSeconds(b, nodes)
	time.Sleep(resting)
	figures := map[string]float64{
		"idle-%cpu": 100 * (cpuSeconds(b, nodes) - before) / resting.Seconds() / 3,
		"idle-MB":   residentMB(b, nodes[0].Pid),
	}
	figures["busy-appends/s"] = appendAll(messages/5, func(i int) int { return i % 100 })
	figures["spread-appends/s"] = appendAll(messages/5, func(int) int { return rand.IntN(streams) })
	figures["plugin-appends/s"] = appendFromPlugin(b, nodes[0].client, streams, messages/10)
	for _, n := range nodes {
		n.Crash()
	}
	return figures
}

// appendFromPlugin gives the rate at which a plugin's appends to streams that are picked at random arrive there.
func appendFromPlugin(b *testing.B, c *client.Client, streams, count int) float64 {
	_, err := c.PutModule(b.Context(), "probe", testkit.Probe(b))
	testkit.Check(b, err)
	spec := client.PoolSpec{Module: "probe", Containers: 6, Allow: client.Allow{Publish: client.Channels{"stream:*"}}}
	_, err = c.PutPool(b.Context(), "probe", spec)
	testkit.Check(b, err)
	began := time.Now()
	perSecond(b, count, func(i int) error {
		name := fmt.Sprint("order.", rand.IntN(streams))
		_, err := c.Call(b.Context(), client.Call{Pool: "probe", Method: "publish", Key: name, Body: []byte("stream " + name + " x")})
		return err
	})
	testkit.Eventually(b, "all appends have arrived", func() bool {
		time.Sleep(200 * time.Millisecond)
		listed, _ := c.ListStreams(b.Context(), client.StreamQuery{Prefix: "order.", Limit: count})
		arrived := 0
		for _, stream := range listed.Streams {
			arrived += int(stream.Messages)
		}
		return arrived == count
	})
	return float64(count) / time.Since(began).Seconds()
}

// perSecond runs a number of requests over all connections, and gives their rate.
func perSecond(b *testing.B, count int, request func(i int) error) float64 {
	var next atomic.Int64
	var clients errgroup.Group
	began := time.Now()
	for range connections {
		clients.Go(func() error {
			for i := int(next.Add(1)); i <= count; i = int(next.Add(1)) {
				if err := request(i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	testkit.Check(b, clients.Wait())
	return float64(count) / time.Since(began).Seconds()
}

// cpuSeconds gives the processor time that some nodes have used.
func cpuSeconds(b *testing.B, nodes []counterNode) (seconds float64) {
	const userTime, systemTime, ticksPerSecond = 13, 14, 100
	for _, n := range nodes {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", n.Pid))
		testkit.Check(b, err)
		fields := strings.Fields(string(stat))
		for _, field := range []int{userTime, systemTime} {
			ticks, err := strconv.ParseFloat(fields[field], 64)
			testkit.Check(b, err)
			seconds += ticks / ticksPerSecond
		}
	}
	return seconds
}
