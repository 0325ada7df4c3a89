package pool

import (
	"context"
	"maps"
	"math"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A pool's log keeps its newest lines, within both of these.
const (
	MaxLogLines = 5000
	maxLogSize  = 1 << 20
)

// output is what a pool's guests report on this node: log lines and metrics.
// It is kept in memory and is no part of their transactions.
type output struct {
	node    uint64
	mu      sync.Mutex
	lines   []wire.LogLine
	size    int
	lastSeq uint64
	arrived chan struct{} // closed by the next line, if someone waits for it
	metrics map[string]metric

	traps, timeouts atomic.Uint64
	// failures counts the failed attempts of messages and timers, and parked the dead letters that they became.
	failures, parked atomic.Uint64
}

type metric struct {
	kind  abi.MetricKind
	value float64
	// total is the sum of what was counted under the name. A gauge of that name leaves it alone, since Prometheus
	// takes a counter that goes down for a restart.
	total float64
}

// newOutput numbers lines from above those of the node's earlier runs.
func newOutput(node, generation uint64) *output {
	return &output{node: node, lastSeq: generation << 36, metrics: map[string]metric{}}
}

func (o *output) log(container int, level abi.Level, text string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lastSeq++
	o.lines = append(o.lines, wire.LogLine{Seq: o.lastSeq, Time: time.Now().UTC(), Node: o.node, Container: container, Level: level.String(), Text: text})
	for o.size += len(text); len(o.lines) > MaxLogLines || o.size > maxLogSize; o.lines = o.lines[1:] {
		o.size -= len(o.lines[0].Text)
		o.lines[0] = wire.LogLine{}
	}
	if o.arrived != nil {
		close(o.arrived)
		o.arrived = nil
	}
}

// Logs gives the first limit lines past a sequence number, or the last limit
// lines if that is 0. With none to give it waits for one until ctx ends.
func (p *Pool) Logs(ctx context.Context, after uint64, limit int) []wire.LogLine {
	for {
		lines, arrived := p.output.read(after, limit)
		if len(lines) > 0 {
			return lines
		}
		select {
		case <-arrived:
		case <-ctx.Done():
			return []wire.LogLine{}
		}
	}
}

func (o *output) read(after uint64, limit int) ([]wire.LogLine, <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	first := max(len(o.lines)-limit, 0)
	if after > 0 {
		first = sort.Search(len(o.lines), func(i int) bool { return o.lines[i].Seq > after })
	}
	if o.arrived == nil {
		o.arrived = make(chan struct{})
	}
	return slices.Clone(o.lines[first:min(first+limit, len(o.lines))]), o.arrived
}

func (o *output) record(kind abi.MetricKind, name string, value float64) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	old, known := o.metrics[name]
	if !known && len(o.metrics) >= abi.MaxMetrics {
		return abi.CodeTooLarge
	}
	total := old.total
	if kind == abi.MetricCounter {
		total = min(total+value, math.MaxFloat64) // JSON has no infinity
		value = total
	}
	o.metrics[name] = metric{kind: kind, value: value, total: total}
	return nil
}

func (o *output) allMetrics() map[string]metric {
	o.mu.Lock()
	defer o.mu.Unlock()
	return maps.Clone(o.metrics)
}
