package pool

import (
	"testing"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestAGaugeDoesNotLowerTheCounterOfItsName(t *testing.T) {
	o := newOutput(1, 1)
	for _, step := range []struct {
		kind        abi.MetricKind
		value, want float64
	}{
		{abi.MetricCounter, 10, 10},
		{abi.MetricGauge, -2, -2},
		{abi.MetricCounter, 1, 11},
	} {
		testkit.Check(t, o.record(step.kind, "orders", step.value))
		if got := o.allMetrics()["orders"]; got.kind != step.kind || got.value != step.want {
			t.Errorf("after %+v the metric is %+v", step, got)
		}
	}
}
