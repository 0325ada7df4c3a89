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
	// A node unloads a stream after 30 s.
	const settling, resting, rounds = 35 * time.Second, 20 * time.Second, 5
	count := 100_000 / *shrink
	few, many := startStreams(b, 100, count), startStreams(b, count, count)
	figures := map[string][]float64{}
	note := func(unit string, ofFew, ofMany float64) {
		figures[unit] = append(figures[unit], ofMany)
		figures[unit+"-ratio"] = append(figures[unit+"-ratio"], ofMany/ofFew)
	}
	time.Sleep(settling)
	fewBefore, manyBefore := cpuSeconds(b, few.nodes), cpuSeconds(b, many.nodes)
	time.Sleep(resting)
	percentPerNode := 100 / resting.Seconds() / 3
	note("idle-%cpu", (cpuSeconds(b, few.nodes)-fewBefore)*percentPerNode, (cpuSeconds(b, many.nodes)-manyBefore)*percentPerNode)
	note("idle-MB", residentMB(b, few.nodes[0].Pid), residentMB(b, many.nodes[0].Pid))
	for range rounds {
		note("busy-appends/s", few.appendAmong(100, count/20), many.appendAmong(100, count/20))
		note("spread-appends/s", few.appendAmong(few.streams, count/20), many.appendAmong(many.streams, count/20))
		note("plugin-appends/s", few.appendFromPlugin(count/50), many.appendFromPlugin(count/50))
	}
	reportMedians(b, figures)
}

// streamCluster is three nodes with some streams, and a pool that can append to others.
type streamCluster struct {
	b       *testing.B
	nodes   []counterNode
	streams int
	// published counts that pool's appends.
	published int
}

func startStreams(b *testing.B, streams, messages int) *streamCluster {
	c := &streamCluster{b: b, nodes: startNodes(b, 3), streams: streams}
	first := c.nodes[0].client
	_, err := first.PutModule(b.Context(), "probe", testkit.Probe(b))
	testkit.Check(b, err)
	spec := client.PoolSpec{Module: "probe", Containers: 6, Allow: client.Allow{Publish: client.Channels{"stream:*"}}}
	_, err = first.PutPool(b.Context(), "probe", spec)
	testkit.Check(b, err)
	c.appendAll(messages, func(i int) int { return i % streams })
	for _, n := range c.nodes {
		testkit.Eventually(b, "a node has all streams", func() bool {
			listed, _ := n.client.Streams(b.Context())
			return len(listed) == streams
		})
	}
	return c
}

func (c *streamCluster) appendAll(count int, pick func(i int) int) float64 {
	return perSecond(c.b, count, func(i int) error {
		_, err := c.nodes[i%3].client.Append(c.b.Context(), fmt.Sprint("cart.", pick(i)), []byte("an item"))
		return err
	})
}

// appendAmong gives the rate of appends to streams that are picked at random among the first ones.
func (c *streamCluster) appendAmong(streams, count int) float64 {
	return c.appendAll(count, func(int) int { return rand.IntN(streams) })
}

// appendFromPlugin gives the rate at which a plugin's appends to streams that are picked at random arrive there.
func (c *streamCluster) appendFromPlugin(count int) float64 {
	ctx, via, began := c.b.Context(), c.nodes[0].client, time.Now()
	perSecond(c.b, count, func(int) error {
		name := fmt.Sprint("order.", rand.IntN(c.streams))
		_, err := via.Call(ctx, client.Call{Pool: "probe", Method: "publish", Key: name, Body: []byte("stream " + name + " x")})
		return err
	})
	c.published += count
	testkit.Eventually(c.b, "all appends have arrived", func() bool {
		time.Sleep(100 * time.Millisecond)
		listed, _ := via.ListStreams(ctx, client.StreamQuery{Prefix: "order.", Limit: c.published})
		arrived := 0
		for _, stream := range listed.Streams {
			arrived += int(stream.Messages)
		}
		return arrived == c.published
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
