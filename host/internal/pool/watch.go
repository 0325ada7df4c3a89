package pool

import (
	"iter"
	"maps"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// All yields the running pools.
func (r *Runtime) All() iter.Seq[*Pool] { return maps.Values(*r.pools.Load()) }

// Trial counts a staged version's callbacks on one node, and those that trapped or timed out.
type Trial struct{ Runs, Faults uint64 }

// Trial gives the counts for some code, over all pools that stage it.
func (r *Runtime) Trial(code control.Code) (t Trial) {
	for p := range r.All() {
		if rel := p.staged.Load(); rel != nil && rel.code == code {
			t = Trial{t.Runs + rel.runs.Load(), t.Faults + rel.faults.Load()}
		}
	}
	return t
}

// Watch adds the pools' metrics to a Set.
func (r *Runtime) Watch(set *metrics.Set) {
	each := func(name, help, labels string, read func(*Pool, metrics.Emit)) {
		set.Watch(name, help, labels, func(emit metrics.Emit) {
			for p := range r.All() {
				read(p, emit)
			}
		})
	}
	set.WatchTiming("call_seconds", "The time of calls that entered at this node.", "pool", func(emit func(wire.Timing, ...string)) {
		for p := range r.All() {
			emit(p.Calls.Read(), p.name)
		}
	})
	each("calls_total", "Calls that entered at this node, by ok or their error's code.", "pool code", func(p *Pool, emit metrics.Emit) {
		calls := p.Calls.Read()
		for code, count := range calls.Failures {
			emit(float64(count), p.name, string(code))
			calls.Count -= count
		}
		emit(float64(calls.Count), p.name, "ok")
	})
	each("traps_total", "Callbacks on this node that trapped or timed out.", "pool kind", func(p *Pool, emit metrics.Emit) {
		emit(float64(p.output.traps.Load()), p.name, "trap")
		emit(float64(p.output.timeouts.Load()), p.name, "timeout")
	})
	each("mailbox_calls", "Calls that wait for a container's turn.", "pool", func(p *Pool, emit metrics.Emit) {
		waiting := 0
		for i := range p.containers {
			if c := p.containers[i].Load(); c != nil {
				waiting += int(c.waiting.Load())
			}
		}
		emit(float64(waiting), p.name)
	})
	each("delivery_failures_total", "Attempts at messages and timers on this node whose callback failed.", "pool", func(p *Pool, emit metrics.Emit) {
		emit(float64(p.output.failures.Load()), p.name)
	})
	each("parked_total", "Messages and timers that became dead letters on this node.", "pool", func(p *Pool, emit metrics.Emit) {
		emit(float64(p.output.parked.Load()), p.name)
	})
	each("uncommitted_bytes", "Writes on this node that Raft has yet to commit.", "pool", func(p *Pool, emit metrics.Emit) {
		emit(float64(r.uncommitted.Held(p.name)), p.name)
	})
	r.watchUsage(set)
	for name, kind := range map[string]abi.MetricKind{"plugin_total": abi.MetricCounter, "plugin_value": abi.MetricGauge} {
		each(name, "What plugins record themselves.", "pool name", func(p *Pool, emit metrics.Emit) {
			for name, m := range p.output.allMetrics() {
				if m.kind == kind {
					emit(m.value, p.name, name)
				}
			}
		})
	}
	set.Watch("instances", "Live instances of plugins.", "", func(emit metrics.Emit) { emit(float64(r.Instances())) })
	set.Watch("instance_memory_bytes", "The memory that they hold.", "", func(emit metrics.Emit) { emit(float64(r.residents.memory.Load())) })
}

// watchUsage adds gauges of the containers that this node owns, so that their sum over all nodes is the pool's.
func (r *Runtime) watchUsage(set *metrics.Set) {
	each := func(name, help string, read func(*Usage) float64) {
		set.Watch(name, help, "pool", func(emit metrics.Emit) {
			for pool, u := range r.Usage("") {
				emit(read(u), pool)
			}
		})
	}
	each("stored_bytes", "What counts against a pool's limits.storage.", func(u *Usage) float64 { return float64(u.StoredBytes) })
	each("dead_letters", "Messages and timers that are parked.", func(u *Usage) float64 { return float64(u.DeadLetters) })
	each("backlog_messages", "Messages that are not delivered yet, and timers that are failing.", func(u *Usage) float64 { return float64(u.Backlog.Messages) })
	each("backlog_bytes", "The size of those messages.", func(u *Usage) float64 { return float64(u.Backlog.Bytes) })
	each("backlog_failing", "Lanes and timers whose last try has failed.", func(u *Usage) float64 { return float64(u.Failing) })
	each("backlog_oldest_seconds", "The age of the oldest message that waits.", func(u *Usage) float64 {
		if u.Backlog.Oldest.IsZero() {
			return 0
		}
		return max(r.Now().Sub(u.Backlog.Oldest).Seconds(), 0)
	})
}
