// Package tracecontext carries a W3C trace context as one string, which travels with calls and stored messages.
// The string is the traceparent, and then a space and the tracestate if there is one. It is empty outside a trace.
package tracecontext

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

const (
	parentHeader = "traceparent"
	stateHeader  = "tracestate"

	// MaxStateSize bounds the tracestate that is passed on. It is the least that the standard asks for.
	MaxStateSize = 512
	// largeMember is the size above which the standard has a member dropped first.
	largeMember = 128
	// maxHeaderSize has room for the longest valid tracestate: 32 members, each a key and a value of 256 bytes.
	maxHeaderSize = 17 << 10
)

// FromHeader reads a request's trace context. As the standard requires, a malformed header fails nothing:
// a bad tracestate is dropped, and a bad traceparent takes the tracestate with it.
func FromHeader(header http.Header) string {
	parent := propagation.MapCarrier{parentHeader: header.Get(parentHeader)}
	span := trace.SpanContextFromContext(propagation.TraceContext{}.Extract(context.Background(), parent))
	if !span.IsValid() {
		return ""
	}
	span = span.WithTraceState(parseState(header.Values(stateHeader)))
	return FromContext(trace.ContextWithRemoteSpanContext(context.Background(), span))
}

// parseState joins the header's lines, and drops whole members until the rest fit in MaxStateSize.
func parseState(lines []string) trace.TraceState {
	text := strings.Join(lines, ",")
	if len(text) > maxHeaderSize {
		return trace.TraceState{}
	}
	// The standard allows blank members, which the library refuses.
	var members []string
	for member := range strings.SplitSeq(text, ",") {
		member = strings.Trim(member, " \t")
		if member != "" {
			members = append(members, member)
		}
	}
	state, err := trace.ParseTraceState(strings.Join(members, ","))
	if err != nil {
		return trace.TraceState{}
	}
	for _, keepUpTo := range []int{largeMember, 0} {
		for _, member := range slices.Backward(members) {
			if len(member) > keepUpTo && len(state.String()) > MaxStateSize {
				key, _, _ := strings.Cut(member, "=")
				state = state.Delete(key)
			}
		}
	}
	return state
}

// ToHeader adds the trace context in ctx to an outgoing request, unless that has one of its own.
func ToHeader(ctx context.Context, header http.Header) {
	if header.Get(parentHeader) == "" && header.Get(stateHeader) == "" {
		propagation.TraceContext{}.Inject(ctx, propagation.HeaderCarrier(header))
	}
}

// ToContext gives a context in which a new span becomes a child of the one that text names.
func ToContext(text string) context.Context { return Continue(context.Background(), text) }

// Continue is ToContext for a context that is derived from ctx.
func Continue(ctx context.Context, text string) context.Context {
	parent, state, _ := strings.Cut(text, " ")
	carrier := propagation.MapCarrier{parentHeader: parent, stateHeader: state}
	return propagation.TraceContext{}.Extract(ctx, carrier)
}

// FromContext gives the trace context for the children of the span in ctx.
func FromContext(ctx context.Context) string {
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	if state := carrier[stateHeader]; state != "" {
		return carrier[parentHeader] + " " + state
	}
	return carrier[parentHeader]
}

// WithoutState gives the traceparent alone, which is all that a node of peer protocol 1 can read.
func WithoutState(text string) string {
	parent, _, _ := strings.Cut(text, " ")
	return parent
}
