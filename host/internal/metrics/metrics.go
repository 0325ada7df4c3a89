// Package metrics is a node's Prometheus counters.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Set is the metrics of one node. Its labels are fixed words, or names of which the cluster bounds the number.
type Set struct {
	registry *prometheus.Registry
	refused  *prometheus.CounterVec
	messages *prometheus.CounterVec
}

// New makes a Set.
func New() *Set {
	s := &Set{
		registry: prometheus.NewRegistry(),
		refused: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "meshhost_refused_total", Help: "Messages and subscribers that were refused or cut off.",
		}, []string{"part", "reason"}),
		messages: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "meshhost_messages_total", Help: "Messages, by what happened to them.",
		}, []string{"part", "event"}),
	}
	s.registry.MustRegister(s.refused, s.messages, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return s
}

// Refuse counts one refusal.
func (s *Set) Refuse(part, reason string) { s.refused.WithLabelValues(part, reason).Inc() }

// Count counts messages.
func (s *Set) Count(part, event string, n int) {
	s.messages.WithLabelValues(part, event).Add(float64(n))
}

// Handler serves the metrics in Prometheus's format.
func (s *Set) Handler() http.Handler { return promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{}) }
