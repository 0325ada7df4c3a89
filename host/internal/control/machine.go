package control

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"sync/atomic"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Keys of the control group. Catalog records are JSON.
const (
	countersKey  = "counters"
	modulePrefix = "module/"
	poolPrefix   = "pool/"
	blobPrefix   = "blob/"  // + digest: its number of chunks
	chunkPrefix  = "chunk/" // + digest + "/" + number: a piece of the .wasm
)

// A command starts with one of these numbers.
const (
	commandChange   = 1 // a Change as JSON
	commandPutChunk = 2 // digest, number, bytes
	commandDropBlob = 3 // digest
)

// Machine is the control group's replica.Machine.
type Machine struct {
	catalog atomic.Pointer[Catalog]
}

// Load implements replica.Machine.
func (m *Machine) Load(state store.Reader) error {
	c := &Catalog{Modules: map[string]*Module{}, Pools: map[string]*Pool{}}
	data, found, err := state.Get(countersKey)
	if err == nil && found {
		err = json.Unmarshal(data, &c.Counters)
	}
	m.catalog.Store(c)
	return cmp.Or(err, loadRecords(state, modulePrefix, c.Modules), loadRecords(state, poolPrefix, c.Pools))
}

func loadRecords[T any](state store.Reader, prefix string, into map[string]*T) (err error) {
	scanErr := store.Prefixed{Prefix: prefix, Base: state}.Scan("", "", func(item store.Item) bool {
		into[item.Key] = new(T)
		if err = json.Unmarshal(item.Value, into[item.Key]); err != nil {
			err = fmt.Errorf("record %s%s: %w", prefix, item.Key, err)
		}
		return err == nil
	})
	return cmp.Or(scanErr, err)
}

func storeRecords[T any](batch *store.Batch, prefix string, records map[string]*T) error {
	for name, record := range records {
		if record == nil {
			batch.Delete(prefix + name)
			continue
		}
		data, err := json.Marshal(record)
		if err != nil {
			return err
		}
		batch.Put(prefix+name, data)
	}
	return nil
}

// Apply implements replica.Machine.
func (m *Machine) Apply(state store.Overlay, command []byte) (any, error) {
	d := codec.Decoder{Rest: command}
	switch kind := d.Uint(); kind {
	case commandChange:
		var change Change
		if err := json.Unmarshal(d.Rest, &change); err != nil {
			return nil, err
		}
		return m.applyChange(state.Changes, change)
	case commandPutChunk:
		digest, number := string(d.Bytes()), d.Uint()
		if d.Err == nil {
			state.Changes.Put(chunkKey(digest, number), d.Rest)
			state.Changes.Put(blobPrefix+digest, codec.AppendUints(nil, number+1))
		}
		return nil, d.Err
	case commandDropBlob:
		return nil, m.applyDropBlob(state, string(d.Rest))
	default:
		return nil, fmt.Errorf("unknown control command %d", kind)
	}
}

func (m *Machine) applyChange(batch *store.Batch, change Change) (any, error) {
	current := m.catalog.Load()
	if change.Revision != current.Revision+1 {
		return wire.Errorf(wire.Conflict, "another change to modules or pools came first; try again"), nil
	}
	m.catalog.Store(current.With(change))
	return nil, cmp.Or(
		storeRecords(batch, "", map[string]*Counters{countersKey: &change.Counters}),
		storeRecords(batch, modulePrefix, change.Modules),
		storeRecords(batch, poolPrefix, change.Pools))
}

// Group is the running control group.
type Group struct {
	*replica.Group
	Machine *Machine
}

// Catalog gives the catalog as applied on this node.
func (g Group) Catalog() *Catalog { return g.Machine.catalog.Load() }

// Commit carries out a change, unless the catalog has moved on since it was planned.
func (g Group) Commit(ctx context.Context, change Change) error {
	data, err := json.Marshal(change)
	if err != nil {
		return err
	}
	_, err = g.Propose(ctx, append([]byte{commandChange}, data...))
	return err
}
