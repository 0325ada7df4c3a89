package wire

import "time"

// PoolUsage is what a pool's containers store, and what waits in them.
type PoolUsage struct {
	// StoredBytes is what counts against limits.storage.
	StoredBytes int64 `json:"stored_bytes"`
	// Backlog is the messages that the pool has sent, or is to be given by its subscriptions, and that are not
	// delivered yet, together with its timers that are failing.
	Backlog     Backlog `json:"backlog"`
	DeadLetters int64   `json:"dead_letters"`
	// Partial says that some containers are left out, because their node did not answer or has yet to count them.
	Partial bool `json:"partial,omitempty"`
}

// Backlog is messages that wait.
type Backlog struct {
	Messages int64 `json:"messages"`
	Bytes    int64 `json:"bytes"`
	// Oldest is when the one that has waited longest was committed.
	Oldest time.Time `json:"oldest,omitzero"`
	// LastError is the latest failure that still holds a message up.
	LastError   string    `json:"last_error,omitempty"`
	LastErrorAt time.Time `json:"last_error_at,omitzero"`
}

// Add counts other's messages in.
func (b *Backlog) Add(other Backlog) {
	b.Messages += other.Messages
	b.Bytes += other.Bytes
	if b.Oldest.IsZero() || !other.Oldest.IsZero() && other.Oldest.Before(b.Oldest) {
		b.Oldest = other.Oldest
	}
	if other.LastErrorAt.After(b.LastErrorAt) {
		b.LastError, b.LastErrorAt = other.LastError, other.LastErrorAt
	}
}

// Lane is the part of a pool's backlog that goes from one container to one destination, in order.
type Lane struct {
	Container int `json:"container"`
	// To is "POOL/CONTAINER", "topic NAME", "stream NAME" or "journal" for what the container has sent. It is
	// "subscription to topic NAME", "subscription to stream NAME" or "timers" for what it is to be given.
	To string `json:"to"`
	Backlog
}

// PoolBacklog is the body of GET /v1/pools/{name}/backlog.
type PoolBacklog struct {
	PoolUsage
	// Lanes has those that have waited longest, up to MaxLanes.
	Lanes []Lane `json:"lanes"`
}

// MaxLanes bounds the lanes of a PoolBacklog.
const MaxLanes = 100

// DeadLetterPage is the body of GET /v1/pools/{name}/dead-letters. Next is the after that goes on, if there are more.
type DeadLetterPage struct {
	DeadLetters []DeadLetter `json:"dead_letters"`
	Next        string       `json:"next,omitempty"`
}

// DeadLetterChoice is the body of a retry or a discard of a pool's dead letters.
type DeadLetterChoice struct {
	// IDs has the name or the id of each letter. If it is left out, all are meant.
	IDs []string `json:"ids,omitzero"`
}

// MaxLetterIDs bounds the IDs of a DeadLetterChoice.
const MaxLetterIDs = 1000

// DeadLetterResult is the reply to a retry or a discard of a pool's dead letters.
type DeadLetterResult struct {
	// Done counts the letters that were delivered or discarded.
	Done int `json:"done"`
	// Failed counts those that are still parked, and Failures gives the reasons of up to MaxLetterFailures.
	Failed   int             `json:"failed"`
	Failures []LetterFailure `json:"failures,omitempty"`
}

// MaxLetterFailures bounds the Failures of a DeadLetterResult.
const MaxLetterFailures = 20

// LetterFailure is why one dead letter is still parked.
type LetterFailure struct {
	Name  string `json:"name"`
	Error *Error `json:"error"`
}
