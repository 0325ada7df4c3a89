package host

import (
	"os"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/host/internal/api"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/tracing"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Trace is where a node sends OpenTelemetry spans.
type Trace struct {
	Endpoint string `yaml:"endpoint" help:"the URL of an OTLP/HTTP collector; without it the OTEL_ variables decide"`
	// Percent is from 1 to 100, or TraceNone. As with any field, zero means the default.
	Percent int `yaml:"percent" default:"100" help:"the share of calls to trace, unless their traceparent decides"`
}

// TraceNone is the Trace.Percent of a node that starts no traces. Files, variables and flags write it as 0.
const TraceNone = -1

func (n *Node) openTracer(node uint64) (*tracing.Tracer, error) {
	options := tracing.Options{Endpoint: n.config.Trace.Endpoint, Node: node, Logger: n.config.Logger}
	if n.config.otelVariables {
		options.Environ = os.Environ()
	}
	if !n.config.otelSampler {
		options.Percent = new(max(n.config.Trace.Percent, 0))
	}
	tracer, err := tracing.New(options)
	if tracer != nil {
		n.onDrain("the export of spans", tracer.Close)
	}
	return tracer, err
}

// timedStore times each write, which is a sync.
type timedStore struct {
	store.Store
	syncs metrics.Timing
}

func (s *timedStore) Write(batch *store.Batch) error {
	began := time.Now()
	err := s.Store.Write(batch)
	s.syncs.Observe(time.Since(began), err)
	return err
}

func truth(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}

// watchNode adds the metrics that are read from the node's parts.
func watchNode(served api.Config, db *timedStore, groups *replica.Set) {
	set := served.Metrics
	served.Router.Pools.Watch(set)
	set.WatchTiming("sync_seconds", "The time of the store's synced writes.", "", func(emit func(wire.Timing, ...string)) { emit(db.syncs.Read()) })
	set.Watch("disk_full", "1 while writes are refused for want of space.", "", func(emit metrics.Emit) { emit(truth(db.Space() != store.SpaceOK)) })
	eachGroup := func(name, help string, read func(replica.Progress) uint64) {
		set.Watch(name, help, "group", func(emit metrics.Emit) {
			for number, g := range groups.Groups() {
				emit(float64(read(g.Progress())), strconv.Itoa(number))
			}
		})
	}
	eachGroup("raft_leader", "The node that leads a group, or 0.", func(p replica.Progress) uint64 { return p.Leader })
	eachGroup("raft_term", "A group's term, which rises with each election.", func(p replica.Progress) uint64 { return p.Term })
	eachGroup("raft_applied_index", "The last entry that this node has applied.", func(p replica.Progress) uint64 { return p.Applied })
	eachGroup("raft_proposals", "This node's proposals that are not committed yet.", func(p replica.Progress) uint64 { return p.Proposals })
	set.Watch("nodes", "Nodes by the failure detector's verdict.", "state", func(emit metrics.Emit) {
		counts := map[wire.NodeState]float64{wire.NodeAlive: 0, wire.NodeProbeFailed: 0, wire.NodeSuspected: 0, wire.NodeDead: 0}
		for _, node := range served.Cluster.Describe().Nodes {
			counts[node.State]++
		}
		for state, count := range counts {
			emit(count, string(state))
		}
	})
	set.Watch("fenced", "1 while this node has lost most of the others.", "", func(emit metrics.Emit) { emit(truth(served.Cluster.Describe().Fenced)) })
	set.Watch("retry_queue_calls", "Calls that wait for their container's node.", "", func(emit metrics.Emit) { emit(float64(served.Router.Retrying())) })
	set.Watch("bus_outbox_messages", "Messages that wait for a node.", "node", func(emit metrics.Emit) {
		outboxes, _ := served.Courier.Bus.Outbox(1) // a failure leaves the series out
		for _, outbox := range outboxes {
			emit(float64(outbox.Count), strconv.FormatUint(outbox.To, 10))
		}
	})
}
