//go:build unix

package cluster

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

const tallies = 6 // containers of the pool "tally"

func callOf(s testkit.Addition) client.Call {
	return client.Call{Pool: "tally", Method: "m", To: fmt.Sprint("direct_id:", s.Container), Body: make([]byte, s.Amount)}
}

// history is clients that add to and read the tallies, and all that they saw. Each
// node has one that retries anywhere, and one that sends it each call once.
type history struct {
	c       *cluster
	began   time.Time
	stop    atomic.Bool
	clients sync.WaitGroup
	// exact leaves no outcome open, and expects disks to be full at times.
	exact bool

	mu       sync.Mutex
	ops      []porcupine.Operation
	written  [tallies]int
	failures []error // of the clients that don't retry, or of all if exact
}

func (c *cluster) record() *history { return (&history{c: c}).start() }

func (h *history) start() *history {
	c := h.c
	c.node(1).deploy("tally", wasmtest.Tally(), client.PoolSpec{Containers: tallies})
	h.began = time.Now()
	h.resume()
	c.Cleanup(func() { h.stop.Store(true); h.clients.Wait() })
	h.progress()
	return h
}

func (h *history) resume() {
	h.stop.Store(false)
	for _, n := range h.c.nodes {
		retrying := h.c.client(n.id)
		h.clients.Go(func() { h.drive(n.id, retrying, nil) })
		h.clients.Go(func() { h.drive(n.id, n.Client, retrying) })
	}
}

// drive settles an open outcome through fallback once it has left a few open for
// good, as each doubles the checker's work.
func (h *history) drive(turn int, via, fallback *client.Client) {
	for open := 0; !h.stop.Load(); time.Sleep(3 * time.Millisecond) {
		turn++
		s := testkit.Addition{Container: turn % tallies, Amount: turn / tallies % 3}
		call := callOf(s)
		if open >= 2 || h.exact {
			call.IdempotencyKey = rand.Text()
		}
		op := porcupine.Operation{Input: s, Call: int64(time.Since(h.began))}
		reply, err := via.Call(h.c.Context(), call)
		// A node that the machine starves of time sheds calls, whatever the test does to the cluster.
		if client.CodeOf(err) == client.Overloaded && strings.Contains(err.Error(), "has time for") {
			time.Sleep(20 * time.Millisecond)
			continue
		}
		if err != nil && (fallback != nil || h.exact) {
			h.mu.Lock()
			h.failures = append(h.failures, err)
			h.mu.Unlock()
			if code := client.CodeOf(err); code == client.Unavailable || h.exact && code == client.DiskFull || s.Amount == 0 {
				time.Sleep(20 * time.Millisecond)
				continue // nothing happened, and the checker holds the node to that
			}
			if open++; call.IdempotencyKey == "" {
				op.Output, op.Return = testkit.Unknown, math.MaxInt64
				h.add(op)
				continue
			}
			reply, err = h.settle(cmp.Or(fallback, via), call)
		}
		if err != nil {
			if h.c.Context().Err() == nil {
				h.c.Errorf("a call failed in spite of retries: %v", err)
			}
			return
		}
		op.Output, op.Return = int(binary.LittleEndian.Uint32(reply.Body)), int64(time.Since(h.began))
		h.add(op)
	}
}

// settle learns the outcome of a call that may have run.
func (h *history) settle(via *client.Client, call client.Call) (client.Reply, error) {
	for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(20 * time.Millisecond) {
		reply, err := via.Call(h.c.Context(), call)
		if code := client.CodeOf(err); !h.exact || code != client.DiskFull && code != client.OutcomeUnknown || h.c.Context().Err() != nil || time.Now().After(deadline) {
			return reply, err
		}
	}
}

func (h *history) add(op porcupine.Operation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, op)
	if s := op.Input.(testkit.Addition); s.Amount > 0 && op.Output != testkit.Unknown {
		h.written[s.Container]++
	}
}

// progress waits until every container has acknowledged more writes.
func (h *history) progress() {
	h.c.Helper()
	h.mu.Lock()
	before := h.written
	h.mu.Unlock()
	testkit.Eventually(h.c.T, "every container takes writes", func() bool {
		h.mu.Lock()
		defer h.mu.Unlock()
		for i := range before {
			if h.written[i] < before[i]+10 {
				return h.c.Failed()
			}
		}
		return true
	})
}

// check ends the load, and holds all that was seen to be linearizable.
func (h *history) check() {
	h.c.Helper()
	h.progress()
	h.stop.Store(true)
	h.clients.Wait()
	if result := porcupine.CheckOperationsTimeout(testkit.Tallies, h.ops, 2*time.Minute); result != porcupine.Ok {
		h.c.Errorf("the history of %d calls is %s", len(h.ops), result)
	}
}

func (h *history) checkNoneFailed() {
	h.c.Helper()
	if h.check(); len(h.failures) > 0 {
		h.c.Errorf("%d calls failed, the first with %v", len(h.failures), h.failures[0])
	}
}

func TestTheCheckerRefusesLostDoubledAndStaleResults(t *testing.T) {
	sequence := func(results ...[2]int) (ops []porcupine.Operation) {
		for i, r := range results {
			ops = append(ops, porcupine.Operation{Input: testkit.Addition{Amount: r[0]}, Output: r[1], Call: int64(2 * i), Return: int64(2*i + 1)})
		}
		return ops
	}
	for second, legal := range map[[2]int]bool{{1, 2}: true, {0, 1}: true, {1, 1}: false, {1, 3}: false, {0, 0}: false} {
		if porcupine.CheckOperations(testkit.Tallies, sequence([2]int{1, 1}, second)) != legal {
			t.Errorf("adding %d and getting %d, after 1, was judged wrongly", second[0], second[1])
		}
	}
}
