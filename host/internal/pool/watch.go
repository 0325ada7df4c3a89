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
