package client

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"unicode/utf8"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// MaxBatchCalls is the most calls that a Batch may have.
const MaxBatchCalls = wire.MaxBatchCalls

// Batch is calls to one pool that travel in one request. Each is its own
// transaction, and those of one container run in order.
type Batch struct {
	Pool  string
	Calls []BatchCall
	// IdempotencyKey covers the calls that have none of their own. It is generated
	// if empty, unless the client never retries.
	IdempotencyKey string
}

// BatchCall is one call of a Batch.
type BatchCall struct {
	Method, Key    string
	Body           []byte
	IdempotencyKey string
	// Args are for a WASI command, and follow those of its pool.
	Args []string
}

// BatchResult is the reply to a BatchCall, or its error.
type BatchResult struct {
	Reply
	Err error
}

// Batch gives a result for each call, in their order, or an error for the request as a
// whole. The request is resubmitted as a Call is; a call that fails within it is not.
func (c *Client) Batch(ctx context.Context, batch Batch) ([]BatchResult, error) {
	retries := c.options.RetryFor > 0
	if batch.IdempotencyKey == "" && retries {
		batch.IdempotencyKey = rand.Text()
	}
	calls := make([]wire.BatchCall, len(batch.Calls))
	for i, call := range batch.Calls {
		if !utf8.ValidString(call.Method) || !utf8.ValidString(call.Key) || !utf8.ValidString(call.IdempotencyKey) {
			return nil, wire.Errorf(Invalid, "calls[%d]: in a batch, the method and the keys must be UTF-8", i)
		}
		if err := wire.CheckArgs(call.Args); err != nil { // JSON would replace what is not UTF-8
			return nil, fmt.Errorf("calls[%d]: %w", i, err)
		}
		calls[i] = wire.BatchCall{
			Method: call.Method, Key: call.Key, Payload: wire.NewPayload(call.Body), Args: call.Args,
			IdempotencyKey: call.IdempotencyKey,
		}
	}
	body, err := json.Marshal(wire.Batch{Calls: calls})
	if err != nil {
		return nil, err
	}
	var repeated bool
	body, _, err = c.send(ctx, request{
		method: http.MethodPost, path: poolPath(batch.Pool) + "/batch", idempotencyKey: batch.IdempotencyKey, body: body,
		repeatable: retries, patience: c.options.RetryFor, repeated: &repeated,
	})
	if err != nil {
		return nil, err
	}
	var answer wire.BatchResults
	if err := json.Unmarshal(body, &answer); err != nil {
		return nil, fmt.Errorf("reading the batch's results: %w", err)
	} else if len(answer.Results) != len(calls) {
		return nil, fmt.Errorf("the node gave %d results for %d calls", len(answer.Results), len(calls))
	}
	results := make([]BatchResult, len(calls))
	for i, r := range answer.Results {
		output := wire.Payload{Body: r.Output, BodyBase64: r.OutputBase64}
		results[i].Reply = Reply{Body: output.Bytes(), Node: int(r.Node), Container: r.Container, Replayed: r.Replayed}
		switch e := r.Error; {
		case e == nil:
		case repeated && (e.Code == Unavailable || e.Code == Overloaded || e.Code == DiskFull):
			results[i].Err = wire.Errorf(OutcomeUnknown, "an earlier attempt may have run, and the last was refused: %v", e)
		default:
			results[i].Err = e
		}
	}
	return results, nil
}
