package feed

import (
	"bytes"
	"crypto/sha256"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// receiptRetention is how long a node remembers the idempotency key of a message.
const receiptRetention = 24 * time.Hour

const digestSize = 16

// Digest stands in for an idempotency key or for a message's content, which are not stored.
func Digest(data []byte) string {
	sum := sha256.Sum256(data)
	return string(sum[:digestSize])
}

// Receipt records that a message was taken under an idempotency key.
type Receipt struct {
	// Key is its key in the store.
	Key string
	// Content is the Digest of all that a repeat must have in common with the first request.
	Content string
}

// Find gives the result that was stored with the receipt. The error is Conflict if that was for other content.
func (r Receipt) Find(db store.Reader) (result []byte, found bool, err error) {
	value, found, err := db.Get(r.Key)
	if err != nil || !found {
		return nil, false, err
	}
	result, same := bytes.CutPrefix(value, []byte(r.Content))
	if !same {
		return nil, false, wire.Errorf(wire.Conflict,
			"this Idempotency-Key was already used for another message; use a new one for each")
	}
	return result, true, nil
}

// Stage adds the receipt to the turn that stores its message.
func (r Receipt) Stage(t *Turn, result []byte) {
	value := append([]byte(r.Content), result...)
	t.Add(store.Change{Item: store.Item{Key: r.Key, Value: value, Expires: clock.StoreExpiry(t.Now, receiptRetention)}})
}
