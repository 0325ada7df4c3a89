//go:build unix

package cluster

import (
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestBatchesKeepOrderAndCountThroughMovesAndACrash(t *testing.T) {
	const keys, each, containers = 12, 25, 6
	c := processes(t, 3, patient)
	entry := c.node(2)
	entry.deploy("counter", testkit.Plugin(t, "examples/counter"), client.PoolSpec{Containers: containers})
	var batches atomic.Int64
	var stop atomic.Bool
	var group sync.WaitGroup
	defer group.Wait()
	defer stop.Store(true)
	for _, name := range []string{"plain", "keyed"} {
		group.Go(func() {
			var counts [keys]int
			var unknown [keys]int // adds that may have run, which only calls without a key can leave
			for round := 0; !stop.Load() && !t.Failed(); round++ {
				batch := client.Batch{Pool: "counter", IdempotencyKey: map[string]string{"keyed": fmt.Sprint("round", round)}[name]}
				for i := range keys * each {
					batch.Calls = append(batch.Calls, client.BatchCall{Method: "add", Key: fmt.Sprint(name, i%keys)})
				}
				results, err := entry.Batch(c.Context(), batch)
				if err != nil {
					t.Error(err)
				}
				for i, r := range results {
					got, _ := strconv.Atoi(string(r.Body))
					switch k, code := i%keys, client.CodeOf(r.Err); {
					case code == client.Unavailable:
					case code == client.OutcomeUnknown && name == "plain":
						unknown[k]++
					case got <= counts[k] || got > counts[k]+1+unknown[k]:
						t.Errorf("after %d, an add to %s%d gave %d, %v", counts[k], name, k, got, r.Err)
						return
					default:
						counts[k], unknown[k] = got, 0
					}
				}
				batches.Add(1)
			}
		})
	}
	progress := func() {
		from := batches.Load()
		testkit.Eventually(t, "more batches are answered", func() bool { return batches.Load() > from+4 || t.Failed() })
	}
	for move := range 2 * containers {
		progress()
		must(c.node(1).Migrate(c.Context(), "counter", move%containers, uint64((move+1+move/containers)%3+1)))(c)
	}
	c.node(3).crash()
	entry.awaitRecovery("counter", 3)
	progress()
}
