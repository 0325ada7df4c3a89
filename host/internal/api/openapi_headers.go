package api

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// describedHeader is a header as the API's description gives it.
type describedHeader struct {
	name, meaning string
	schema        object
	// operations has the ids of those that use it. A reply's header with none is on every reply.
	operations []string
}

var (
	callOperations = []string{"call", "batch"}
	liveOperations = []string{"readStream", "readInbox"}
)

var requestHeaders = []describedHeader{
	{
		wire.HeaderIdempotencyKey, "Makes a repeat give the first result instead of taking effect again",
		stringSchema, []string{"call", "batch", "appendToStream", "sendMessage", "submitTask"},
	},
	{"traceparent", "The W3C trace context that the call continues", stringSchema, callOperations},
	{"tracestate", "The W3C trace state, which is passed on with traceparent", stringSchema, callOperations},
	{headerLastEventID, "The id of the last event that was read; it overrides after", stringSchema, liveOperations},
	{"X-Pairing-Secret", "The pairing_secret of the request for approval", stringSchema, []string{"getPairingStatus"}},
	{headerContentEncoding, "gzip, if the body is compressed", stringSchema, nil}, // on all that take a body
}

var replyHeaders = []describedHeader{
	{wire.HeaderGeneration, "Counts the starts of the node that answered", integerSchema, nil},
	{wire.HeaderNode, "The node that ran the call", integerSchema, []string{"call"}},
	{wire.HeaderContainer, "The container that ran the call", integerSchema, []string{"call"}},
	{wire.HeaderFanOut, "results, if the body is JSON with each container's result", stringSchema, []string{"call"}},
	{wire.HeaderArguments, "The number of arguments that the call was given", integerSchema, []string{"call"}},
	{
		wire.HeaderReplayed, "true, if this is the result of an earlier request with the same Idempotency-Key",
		stringSchema, []string{"call", "appendToStream", "sendMessage"},
	},
	{
		wire.HeaderIdempotent, "true, if the request had an Idempotency-Key and the node honours it",
		stringSchema, []string{"appendToStream", "sendMessage"},
	},
	{wire.HeaderRefused, "The error's code, if a live reader must connect again", stringSchema, liveOperations},
}

var failureHeaders = []describedHeader{
	{"Retry-After", "The seconds to wait after a 429", integerSchema, nil},
}

func describeHeaders(headers []describedHeader, id string) object {
	described := object{}
	for _, h := range headers {
		if h.operations == nil || slices.Contains(h.operations, id) {
			described[h.name] = object{"description": h.meaning, "schema": h.schema}
		}
	}
	return described
}
