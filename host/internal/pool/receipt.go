package pool

import (
	"bytes"
	"crypto/sha256"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// receiptRetention is how long a caller's idempotency key is remembered.
const receiptRetention = 24 * time.Hour

// maxClockSkew is added to a short retention, since one node sets a receipt's expiry and another may judge it.
const maxClockSkew = clock.MaxSkew

// receipt is the stored reply to a call with an idempotency key. Its value is
// the call's fingerprint and then the reply.
type receipt struct {
	key         string
	fingerprint []byte
}

func newReceipt(id containerID, call Call) receipt {
	hash := sha256.New()
	hash.Write(codec.AppendBytes(appendArgsAndMethod(nil, call), call.Key))
	hash.Write(call.Input)
	return receipt{key: id.receiptKey(call.ID), fingerprint: hash.Sum(nil)[:16:16]}
}

// find gives the reply to an earlier run of the same call.
func (r receipt) find(state store.Reader) (output []byte, found bool, err error) {
	value, found, err := state.Get(r.key)
	if err != nil || !found {
		return nil, false, err
	}
	output, same := bytes.CutPrefix(value, r.fingerprint)
	if !same {
		return nil, false, wire.Errorf(wire.Conflict, "this Idempotency-Key was already used for a call with "+
			"another method, key or body, or other arguments; use a new one for each call")
	}
	return output, true, nil
}

func (r receipt) write(batch *store.Batch, output []byte, now time.Time, retention time.Duration) {
	expires := clock.StoreExpiry(now, retention)
	batch.Add(store.Change{Item: store.Item{Key: r.key, Value: append(r.fingerprint, output...), Expires: expires}})
}
