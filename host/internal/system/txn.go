package system

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/meshhost/meshhost/host/internal/store"
)

// Txn is a container's state within one method. A failure of storage is kept, and
// fails the method as it returns. A method keeps its writes to a few MiB.
type Txn struct {
	Now   time.Time
	state store.Overlay
	err   error
}

// Transact runs a function on a state, as a method is run.
func Transact[Out any](state store.Overlay, now time.Time, run func(*Txn) (Out, error)) (Out, error) {
	t := &Txn{Now: now, state: state}
	out, err := run(t)
	return out, cmp.Or(t.err, err)
}

// Get gives a key's value, which must not be modified.
func (t *Txn) Get(key string) ([]byte, bool) {
	value, found, err := t.state.Get(key)
	t.err = cmp.Or(t.err, err)
	return value, found
}

// Put sets a key's value, and keeps the bytes.
func (t *Txn) Put(key string, value []byte) { t.state.Changes.Put(key, value) }

// Delete removes a key.
func (t *Txn) Delete(key string) { t.state.Changes.Delete(key) }

// Load reads a key's JSON, and reports whether it exists.
func (t *Txn) Load(key string, into any) bool {
	value, found := t.Get(key)
	if found {
		t.Decode(value, into)
	}
	return found
}

// Decode reads what Save wrote.
func (t *Txn) Decode(value []byte, into any) { t.err = cmp.Or(t.err, json.Unmarshal(value, into)) }

// Save sets a key to a value's JSON.
func (t *Txn) Save(key string, value any) {
	data, err := Marshal(value)
	t.err = cmp.Or(t.err, err)
	t.Put(key, data)
}

// Written gives the bytes that the method has written so far.
func (t *Txn) Written() int { return t.state.Changes.Size() }

// Scan passes visit the keys that start with prefix, without it, from start on and until
// it returns false. visit may write, and the scan does not see that. Deleted keys take
// time to pass over, so a queue should keep its place.
func (t *Txn) Scan(prefix, start string, visit func(key string, value []byte) bool) {
	fixed := store.Overlay{Changes: t.state.Changes.Clone(), Base: t.state.Base}
	err := store.Prefixed{Prefix: prefix, Base: fixed}.Scan(start, "", func(item store.Item) bool { return visit(item.Key, item.Value) && t.err == nil })
	t.err = cmp.Or(t.err, err)
}
