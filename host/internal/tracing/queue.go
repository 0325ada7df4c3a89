package tracing

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	sdk "go.opentelemetry.io/otel/sdk/trace"

	"github.com/meshhost/meshhost/host/internal/fair"
)

const (
	// maxQueuedSpans bounds the spans that wait to be exported.
	maxQueuedSpans = 4096
	poolKey        = attribute.Key("meshhost.pool")
)

// sharedQueue drops the spans of a pool that has its share of the export queue. The library alone
// would drop those of any pool once the queue is full.
type sharedQueue struct {
	sdk.SpanProcessor
	room *fair.Limit
}

func newSharedQueue(exporter sdk.SpanExporter, options ...sdk.BatchSpanProcessorOption) sharedQueue {
	room := fair.New(maxQueuedSpans)
	options = append(options, sdk.WithMaxQueueSize(maxQueuedSpans))
	batcher := sdk.NewBatchSpanProcessor(releasing{exporter, room}, options...)
	return sharedQueue{batcher, room}
}

func (q sharedQueue) OnEnd(span sdk.ReadOnlySpan) {
	if span.SpanContext().IsSampled() && q.room.TryTake(poolOf(span), 1) {
		q.SpanProcessor.OnEnd(span)
	}
}

// releasing frees the room of spans as they leave the queue.
type releasing struct {
	sdk.SpanExporter
	room *fair.Limit
}

func (r releasing) ExportSpans(ctx context.Context, spans []sdk.ReadOnlySpan) error {
	for _, span := range spans {
		r.room.Release(poolOf(span), 1)
	}
	return r.SpanExporter.ExportSpans(ctx, spans)
}

func poolOf(span sdk.ReadOnlySpan) string {
	for _, a := range span.Attributes() {
		if a.Key == poolKey {
			return a.Value.AsString()
		}
	}
	return ""
}
