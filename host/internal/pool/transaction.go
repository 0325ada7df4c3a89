package pool

import (
	"encoding/binary"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// transaction is what one callback sees of the host: a sandbox.Env whose
// writes gather in changes.
type transaction struct {
	guest   *guest
	call    Call
	base    store.Reader // nil if the callback has no state
	changes *store.Batch // nil until the first write
	sent    loads        // the messages among the changes
}

func (t *transaction) batch() *store.Batch {
	if t.changes == nil {
		t.changes = &store.Batch{}
	}
	return t.changes
}

func (t *transaction) reader() store.Reader {
	if t.changes == nil {
		return t.base
	}
	return store.Overlay{Changes: t.changes, Base: t.base}
}

func (t *transaction) Context(field abi.Field, dst []byte) ([]byte, bool) {
	g := t.guest
	var number uint64
	switch field {
	case abi.FieldMethod:
		return append(dst, t.call.Method...), true
	case abi.FieldKey:
		return append(dst, t.call.Key...), true
	case abi.FieldCallID:
		if t.call.ID == "" {
			t.call.ID = g.runtime.NewCallID()
		}
		return append(dst, t.call.ID...), true
	case abi.FieldPool:
		return append(dst, g.pool.Name...), true
	case abi.FieldContainer:
		number = uint64(g.container)
	case abi.FieldContainers:
		number = uint64(len(g.pool.Containers))
	case abi.FieldNode:
		number = g.runtime.config.Node
	case abi.FieldEpoch:
		number = g.epoch
	case abi.FieldModuleVersion:
		number = uint64(g.code.Version)
	default:
		return nil, false
	}
	return binary.LittleEndian.AppendUint64(dst, number), true
}

func (t *transaction) Config() map[string]string { return t.guest.pool.Spec.Config }

func (t *transaction) Metric(kind abi.MetricKind, name string, value float64) error {
	return t.guest.output.record(kind, t.guest.grants.Hide(name), value)
}

func (t *transaction) Get(key []byte) ([]byte, bool, error) {
	if t.base == nil {
		return nil, false, abi.CodeDenied
	}
	if len(key) > abi.MaxKeySize {
		return nil, false, nil
	}
	return t.reader().Get(t.guest.statePrefix + string(key))
}

func (t *transaction) Put(key, value []byte) error {
	if len(value) > abi.MaxValueSize {
		return wire.Errorf(wire.TooLarge, "a state value of %d bytes is over the limit of %s", len(value), wire.Size(abi.MaxValueSize))
	}
	return t.write(key, store.Change{Item: store.Item{Value: append([]byte{}, value...)}})
}

func (t *transaction) Delete(key []byte) error { return t.write(key, store.Change{Deleted: true}) }

func (t *transaction) write(key []byte, change store.Change) error {
	if t.base == nil {
		return abi.CodeDenied
	}
	if len(key) > abi.MaxKeySize {
		return wire.Errorf(wire.TooLarge, "a state key of %d bytes is over the limit of %s", len(key), wire.Size(abi.MaxKeySize))
	}
	change.Key = t.guest.statePrefix + string(key)
	t.batch().Add(change)
	return t.checkWrites()
}

func (t *transaction) checkWrites() error {
	switch count := t.changes.Len(); {
	case count > abi.MaxWrites:
		return wire.Errorf(wire.TooLarge, "the plugin wrote more than %d state keys in one call", abi.MaxWrites)
	case t.changes.Size()-count*len(t.guest.statePrefix) > abi.MaxWriteSize:
		return wire.Errorf(wire.TooLarge, "the plugin wrote more than %s of state in one call", wire.Size(abi.MaxWriteSize))
	}
	return nil
}

func (t *transaction) Scan(start, end []byte, limit int) (abi.Page, error) {
	if t.base == nil {
		return abi.Page{}, abi.CodeDenied
	}
	if limit <= 0 || limit > abi.MaxScanEntries {
		limit = abi.MaxScanEntries
	}
	// No key is longer than MaxKeySize, so cutting a bound past that changes nothing.
	start, end = start[:min(len(start), abi.MaxKeySize+1)], end[:min(len(end), abi.MaxKeySize+1)]
	var page abi.Page
	size := 0
	err := store.Prefixed{Prefix: t.guest.statePrefix, Base: t.reader()}.Scan(string(start), string(end), func(item store.Item) bool {
		if page.More = len(page.Items) == limit || size >= abi.MaxScanSize; !page.More {
			page.Items = append(page.Items, abi.Pair{Key: item.Key, Value: item.Value})
			size += len(item.Key) + len(item.Value)
		}
		return !page.More
	})
	return page, err
}
