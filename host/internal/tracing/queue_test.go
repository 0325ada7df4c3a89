package tracing

import (
	"context"
	"testing"

	sdk "go.opentelemetry.io/otel/sdk/trace"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// slowCollector counts spans by pool, and takes none until it is opened.
type slowCollector struct {
	opened chan struct{}
	spans  map[string]int
}

func (c slowCollector) ExportSpans(_ context.Context, spans []sdk.ReadOnlySpan) error {
	<-c.opened
	for _, span := range spans {
		c.spans[poolOf(span)]++
	}
	return nil
}

func (slowCollector) Shutdown(context.Context) error { return nil }

func TestOnePoolsSpansLeaveRoomForOthers(t *testing.T) {
	collector := slowCollector{make(chan struct{}), map[string]int{}}
	provider := sdk.NewTracerProvider(sdk.WithSpanProcessor(newSharedQueue(collector)))
	tracer := &Tracer{provider, provider.Tracer("test")}
	record := func(pool string, spans int) {
		for range spans {
			_, end := tracer.Start("", "call", pool, "m", -1)
			end(nil)
		}
	}
	record("greedy", 3*maxQueuedSpans)
	record("good", 100)
	close(collector.opened)
	testkit.Check(t, tracer.Close(t.Context()))
	if collector.spans["good"] != 100 || collector.spans["greedy"] < maxQueuedSpans/2 {
		t.Errorf("the collector got %v", collector.spans)
	}
}
