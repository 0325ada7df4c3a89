// Package tracing sends OpenTelemetry spans. A span's place in its trace travels with
// calls and messages as a W3C traceparent, so nothing else needs to know of the library.
package tracing

import (
	"context"
	"log/slog"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Header carries a traceparent in HTTP and gRPC.
const Header = "traceparent"

// Tracer is one node's. A nil one means that tracing is off.
type Tracer struct {
	provider *sdk.TracerProvider
	tracer   trace.Tracer
}

// New exports to an OTLP/HTTP collector. percent is the share that it takes of the calls that come with no decision.
func New(endpoint string, percent int, node uint64, logger *slog.Logger) (*Tracer, error) {
	exporter, err := otlptracehttp.New(context.Background(), otlptracehttp.WithEndpointURL(strings.TrimSuffix(strings.TrimRight(endpoint, "/"), "/v1/traces")+"/v1/traces"))
	if err != nil {
		return nil, err
	}
	provider := sdk.NewTracerProvider(
		sdk.WithSpanProcessor(newSharedQueue(logged{exporter, logger})), sdk.WithSampler(sdk.ParentBased(sdk.TraceIDRatioBased(float64(percent)/100))),
		sdk.WithResource(resource.NewSchemaless(attribute.String("service.name", "meshhost"), attribute.Int64("meshhost.node", int64(node)))))
	return &Tracer{provider, provider.Tracer("meshhost")}, nil
}

// logged keeps failures out of the library's handler, which is the whole process's.
type logged struct {
	sdk.SpanExporter
	logger *slog.Logger
}

func (l logged) ExportSpans(ctx context.Context, spans []sdk.ReadOnlySpan) error {
	if err := l.SpanExporter.ExportSpans(ctx, spans); err != nil {
		l.logger.Warn("spans were not exported", "count", len(spans), "error", err)
	}
	return nil
}

// Close sends the spans that are left.
func (t *Tracer) Close(ctx context.Context) error { return t.provider.Shutdown(ctx) }

// Start begins a span, and gives the traceparent for its children. container is -1 if there is none yet.
func (t *Tracer) Start(parent, step, pool, method string, container int) (child string, end func(error)) {
	carrier := propagation.MapCarrier{Header: parent}
	kind, attributes := trace.SpanKindServer, []attribute.KeyValue{poolKey.String(pool), attribute.String("meshhost.method", method)}
	if container >= 0 {
		kind, attributes = trace.SpanKindInternal, append(attributes, attribute.Int("meshhost.container", container))
	}
	ctx, span := t.tracer.Start(propagation.TraceContext{}.Extract(context.Background(), carrier), step+" "+pool, trace.WithSpanKind(kind), trace.WithAttributes(attributes...))
	propagation.TraceContext{}.Inject(ctx, carrier)
	return carrier[Header], func(err error) {
		if err != nil {
			span.SetStatus(codes.Error, string(wire.CodeOf(err)))
		}
		span.End()
	}
}
