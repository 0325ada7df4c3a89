package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// watched is a metric that is read from its source at each scrape, so a series lasts
// only as long as the pool or node that it is about.
type watched struct {
	desc    *prometheus.Desc
	collect func(*prometheus.Desc, chan<- prometheus.Metric)
}

func (w watched) Describe(out chan<- *prometheus.Desc) { out <- w.desc }
func (w watched) Collect(out chan<- prometheus.Metric) { w.collect(w.desc, out) }

func (s *Set) watch(name, help, labels string, collect func(*prometheus.Desc, chan<- prometheus.Metric)) {
	s.registry.MustRegister(watched{prometheus.NewDesc("meshhost_"+name, help, strings.Fields(labels), nil), collect})
}

// Emit gives one series' value.
type Emit func(value float64, labels ...string)

// Watch adds a gauge, or a counter if its name ends in _total. labels has spaces between.
func (s *Set) Watch(name, help, labels string, read func(Emit)) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	s.watch(name, help, labels, func(desc *prometheus.Desc, out chan<- prometheus.Metric) {
		read(func(value float64, labels ...string) {
			if m, err := prometheus.NewConstMetric(desc, kind, value, labels...); err == nil { // a plugin's name may not be UTF-8
				out <- m
			}
		})
	})
}

// WatchTiming adds a histogram.
func (s *Set) WatchTiming(name, help, labels string, read func(emit func(wire.Timing, ...string))) {
	s.watch(name, help, labels, func(desc *prometheus.Desc, out chan<- prometheus.Metric) {
		read(func(t wire.Timing, labels ...string) {
			buckets, sum := map[float64]uint64{}, uint64(0)
			for i, bound := range Bounds {
				sum += t.Buckets[i]
				buckets[bound] = sum
			}
			out <- prometheus.MustNewConstHistogram(desc, t.Count, t.Seconds, buckets, labels...)
		})
	})
}
