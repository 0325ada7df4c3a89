package main

import (
	"unsafe"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

//go:wasmimport meshhost_v1 metric_record
func metricRecord(kind int32, name unsafe.Pointer, size int32, value float64) int32

// inRehearsal tells a rehearsal from the real upgrade once fill_metrics has run:
// a rehearsal has metrics of its own, so only there does a new name still fit.
func inRehearsal() bool {
	const name = "another"
	return metricRecord(0, unsafe.Pointer(unsafe.StringData(name)), int32(len(name)), 1) == 0
}

func init() {
	method("fill_metrics", func(c *meshhost.Context, _ string) any {
		for name := "m"; len(name) <= 100; name += "m" {
			c.Gauge(name, 1)
		}
		return ""
	})
}
