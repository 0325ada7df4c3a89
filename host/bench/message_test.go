package bench

import (
	"context"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// BenchmarkStream appends 1,000 messages a second for 10 s, to three nodes in turn. It
// times each from the start of its request until live readers on the other two have it.
func BenchmarkStream(b *testing.B) {
	const count, warmUp = 11_000, 1000
	nodes, began := startCounter(b, 3), time.Now()
	var mu sync.Mutex
	var delays []float64
	var group sync.WaitGroup
	for i, n := range nodes {
		group.Go(func() {
			seen := 0
			_ = n.client.FollowStream(b.Context(), "s", "", func(m client.StreamMessage) error {
				sent, _ := strconv.ParseInt(*m.Body, 10, 64)
				if seen++; m.Sender != uint64(i+1) && seen > warmUp {
					mu.Lock()
					delays = append(delays, (time.Since(began)-time.Duration(sent)).Seconds()*1000)
					mu.Unlock()
				}
				return map[bool]error{true: context.Canceled}[seen == count]
			})
			if seen != count {
				b.Errorf("node %d delivered %d", i+1, seen)
			}
		})
	}
	for i := range count {
		time.Sleep(time.Until(began.Add(time.Duration(i) * time.Millisecond)))
		group.Go(func() {
			if _, err := nodes[i%3].client.Append(b.Context(), "s", strconv.AppendInt(nil, int64(time.Since(began)), 10)); err != nil {
				panic(err) // the readers would wait for good
			}
		})
	}
	group.Wait()
	slices.Sort(delays)
	reportMedians(b, map[string][]float64{"median-ms": delays, "p99-ms": {delays[len(delays)*99/100]}})
}

// BenchmarkReverseChain gives the time per message for a chain that arrives last first,
// and how that grows from 100,000 messages to a million.
func BenchmarkReverseChain(b *testing.B) {
	chain := make([]*dag.Message, 1_000_000)
	for i := range chain {
		m := &dag.Message{Ref: dag.Ref{Author: "a", Lamport: uint64(i + 1)}}
		if i > 0 {
			m.Parents = []dag.Ref{chain[i-1].Ref}
		}
		chain[i] = m.Seal()
	}
	each := func(length int) float64 {
		g, began := dag.New(dag.Limits{Orphans: length, OrphanSize: 1 << 40, Authors: 1}), time.Now()
		for _, m := range slices.Backward(chain[:length]) {
			testkit.Check(b, g.Add(m))
		}
		for _, m := range chain[:length] {
			if g.Next() != m {
				b.Fatal("the chain came out of order")
			}
		}
		return time.Since(began).Seconds() * 1e6 / float64(length)
	}
	samples := map[string][]float64{}
	for range 3 {
		short, long := each(100_000), each(1_000_000)
		samples["µs/message"], samples["growth"] = append(samples["µs/message"], long), append(samples["growth"], long/short)
	}
	reportMedians(b, samples)
}

// BenchmarkTimers sets 50,000 timers that fall due over 5 s, and kills one of three nodes
// as they start to. It gives the time from when the last was due until all had fired, once each.
func BenchmarkTimers(b *testing.B) {
	const containers, calls, each, spread = 25, 50, 1000, 5 * time.Second
	nodes := startCounter(b, 3)
	c := nodes[1].client
	_, err := c.PutModule(b.Context(), "probe", testkit.Probe(b))
	testkit.Check(b, err)
	_, err = c.PutPool(b.Context(), "probe", client.PoolSpec{Module: "probe", Containers: containers})
	testkit.Check(b, err)
	began := time.Now()
	for i := range calls {
		body := strconv.Itoa(each) + " " + strconv.Itoa(int(spread.Milliseconds()))
		_, err := c.Call(b.Context(), client.Call{Pool: "probe", Method: "timers", To: "direct_id:" + strconv.Itoa(i%containers), Body: []byte(body)})
		testkit.Check(b, err)
	}
	lastDue := time.Now().Add(2 * spread)
	time.Sleep(time.Until(began.Add(spread + spread/4)))
	nodes[0].Crash()
	fired := func() (total int) {
		time.Sleep(50 * time.Millisecond)
		reply, err := c.Call(b.Context(), client.Call{Pool: "probe", Method: "read", To: "broadcast", Body: []byte("fired")})
		testkit.Check(b, err)
		for _, result := range reply.Results {
			if result.Output != nil {
				count, _ := strconv.Atoi(*result.Output)
				total += count
			}
		}
		return total
	}
	testkit.Eventually(b, "all have fired", func() bool { return fired() >= calls*each })
	late := time.Since(lastDue)
	if time.Sleep(time.Second); fired() != calls*each {
		b.Fatalf("%d timers fired", fired())
	}
	reportMedians(b, map[string][]float64{"late-s": {late.Seconds()}, "fired": {calls * each}})
}
