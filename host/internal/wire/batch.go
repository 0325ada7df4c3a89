package wire

// The limits of a batch, besides the node's max_body.
const (
	MaxBatchCalls = 1000
	// MaxBatchOutput bounds the outputs in one reply, before they are encoded.
	MaxBatchOutput = 16 << 20
)

// Batch is the body of POST /v1/pools/{name}/batch.
type Batch struct {
	Calls []BatchCall `json:"calls"`
}

// BatchCall is one call of a Batch.
type BatchCall struct {
	Method string `json:"method"`
	Key    string `json:"key,omitempty"`
	Payload
	IdempotencyKey string `json:"idempotency_key,omitempty"`
	// Args are for a WASI command.
	Args []string `json:"args,omitempty"`
}

// BatchResults has the result of each call of a Batch, in the same order.
type BatchResults struct {
	Results []BatchResult `json:"results"`
}

// BatchResult is the end of a BatchCall.
type BatchResult struct {
	Result
	// Replayed marks the stored reply of an earlier run.
	Replayed bool `json:"replayed,omitempty"`
}
