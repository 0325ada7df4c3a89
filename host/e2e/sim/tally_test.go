package sim

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// tallies is clients that add to counters and read them, and all that they saw.
type tallies struct {
	*load
	ops  []porcupine.Operation
	open int
}

// maxOpen bounds the calls whose outcome stays unknown, as each doubles the checker's work.
const maxOpen = 10

// tallies also checks the reads that restored gives, as part of the same history.
func (l *load) tallies(restored func(began time.Time) []porcupine.Operation) (check func()) {
	h := &tallies{load: l}
	for i := range 3 {
		patient := l.patient(i)
		l.every(100*time.Millisecond, func() { h.call(patient, l.intN(containers), l.intN(3), true) })
		l.every(100*time.Millisecond, func() {
			l.mu.Lock()
			amount := min(l.intN(3), max(maxOpen-h.open, 0))
			l.mu.Unlock()
			h.call(l.machines[l.intN(maxMachines)].direct, l.intN(containers), amount, false)
		})
	}
	return func() {
		for container := range containers {
			h.call(l.patient(0), container, 1, true)
		}
		h.ops = append(h.ops, restored(l.began)...)
		if porcupine.CheckOperations(testkit.Tallies, h.ops) {
			return
		}
		l.t.Errorf("not linearizable: %d calls", len(h.ops))
		for _, op := range h.ops {
			l.note("call %v from %v to %v gave %v", op.Input, time.Duration(op.Call), time.Duration(op.Return), op.Output)
		}
	}
}

func (h *tallies) call(via *client.Client, container, amount int, must bool) {
	op := porcupine.Operation{Input: testkit.Addition{Container: container, Amount: amount}, Call: int64(time.Since(h.began))}
	count, err := h.addTo(via, container, amount)
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case err == nil:
		op.Output, op.Return = int(count), int64(time.Since(h.began))
		h.count("calls answered")
	case must:
		h.fail("a call", err)
		return
	case amount == 0:
		return
	case nothingHappened(err): // and the checker holds the node to that
		h.note("call %v from %v was refused: %v", op.Input, time.Duration(op.Call), err)
		return
	default:
		op.Output, op.Return = testkit.Unknown, math.MaxInt64
		h.open++
	}
	h.ops = append(h.ops, op)
}

// addTo adds to a container of the pool "tally", and gives its count.
func (w *world) addTo(via *client.Client, container, amount int) (uint32, error) {
	reply, err := via.Call(w.alive, client.Call{Pool: "tally", Method: "m", To: fmt.Sprint("direct_id:", container), Body: make([]byte, amount)})
	if err != nil {
		return 0, err
	}
	return binary.LittleEndian.Uint32(reply.Body), nil
}
