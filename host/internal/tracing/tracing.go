// Package tracing sends OpenTelemetry spans. A span's place in its trace travels with
// calls and messages as a W3C trace context, so nothing else needs to know of the library.
package tracing

import (
	"context"
	"fmt"
	"log/slog"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/meshhost/meshhost/host/internal/tracecontext"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Tracer is one node's. A nil one means that tracing is off.
type Tracer struct {
	provider *sdk.TracerProvider
	tracer   trace.Tracer
}

// Options is a node's own settings, which come before the variables.
type Options struct {
	// Endpoint is the URL of an OTLP/HTTP collector.
	Endpoint string
	// Percent is the share that is taken of the calls that come with no decision. Nil leaves it to the variables.
	Percent *int
	// Environ is the process's environment, or nil if its variables are not meant for this node. The SDK reads
	// some of them in either case, such as the exporter's headers and certificates.
	Environ []string
	Node    uint64
	Logger  *slog.Logger
}

// New gives nil if neither the options nor the variables ask for traces. A variable that it can't follow is logged
// and does not stop the node, since such variables are often set for every process of a machine.
func New(o Options) (*Tracer, error) {
	env := readVariables(o.Environ)
	to, warning := env.chooseCollector(o.Endpoint)
	if warning != "" {
		o.Logger.Warn(warning)
	}
	for _, warning := range env.unsupported() {
		o.Logger.Warn(warning)
	}
	if to.url == "" {
		return nil, nil
	}
	exporter, err := newExporter(to)
	if err != nil && o.Endpoint == "" {
		o.Logger.Warn("the OTEL_EXPORTER_OTLP_ variables do not fit together, so there are no traces", "error", err)
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("setting up the export of spans: %w", err)
	}
	options := []sdk.TracerProviderOption{
		sdk.WithSpanProcessor(newSharedQueue(logged{exporter, o.Logger}, env.setBatching)),
		sdk.WithResource(describeNode(o)),
	}
	if o.Percent != nil {
		options = append(options, sdk.WithSampler(sdk.ParentBased(sdk.TraceIDRatioBased(float64(*o.Percent)/100))))
	}
	provider := sdk.NewTracerProvider(options...)
	return &Tracer{provider, provider.Tracer("meshhost")}, nil
}

func newExporter(to collector) (sdk.SpanExporter, error) {
	if to.protocol == protocolGRPC {
		return otlptracegrpc.New(context.Background(), otlptracegrpc.WithEndpointURL(to.url))
	}
	options := []otlptracehttp.Option{otlptracehttp.WithEndpointURL(to.url)}
	switch to.protocol {
	case protocolJSON:
		options = append(options, otlptracehttp.WithEncoding(otlptracehttp.EncodingJSON))
	case protocolProtobuf:
		options = append(options, otlptracehttp.WithEncoding(otlptracehttp.EncodingProtobuf))
	}
	return otlptracehttp.New(context.Background(), options...)
}

// describeNode gives the attributes that the SDK lays over those of OTEL_RESOURCE_ATTRIBUTES.
func describeNode(o Options) *resource.Resource {
	const serviceName = attribute.Key("service.name")
	attributes := []attribute.KeyValue{attribute.Int64("meshhost.node", int64(o.Node))}
	if o.Environ == nil || !resource.Environment().Set().HasValue(serviceName) {
		attributes = append(attributes, serviceName.String("meshhost"))
	}
	return resource.NewSchemaless(attributes...)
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

// Start begins a span, and gives the trace context for its children. container is -1 if there is none yet.
func (t *Tracer) Start(parent, step, pool, method string, container int) (child string, end func(error)) {
	kind, attributes := trace.SpanKindServer, []attribute.KeyValue{poolKey.String(pool), attribute.String("meshhost.method", method)}
	if container >= 0 {
		kind, attributes = trace.SpanKindInternal, append(attributes, attribute.Int("meshhost.container", container))
	}
	ctx, span := t.tracer.Start(tracecontext.ToContext(parent), step+" "+pool,
		trace.WithSpanKind(kind), trace.WithAttributes(attributes...))
	return tracecontext.FromContext(ctx), func(err error) {
		if err != nil {
			span.SetStatus(codes.Error, string(wire.CodeOf(err)))
		}
		span.End()
	}
}
