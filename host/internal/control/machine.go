package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Keys of the control group. Catalog records are JSON.
const (
	countersKey      = "counters"
	layoutKey        = "layout"
	modulePrefix     = "module/"
	poolPrefix       = "pool/"
	memberPrefix     = "member/"
	credentialPrefix = "credential/"
	blobPrefix       = "blob/"  // + digest: its number of chunks
	chunkPrefix      = "chunk/" // + digest + "/" + number: a piece of the .wasm
)

// A command starts with one of these numbers.
const (
	commandChange     = 1 // a Change as JSON
	commandPutChunk   = 2 // digest, number, bytes
	commandDropBlob   = 3 // digest
	commandReport     = 4 // a report as JSON
	commandMove       = 5 // a list of Move as JSON
	commandCredential = 6 // a credentialChange as JSON
	commandEdit       = 7 // an Edit as JSON
	commandProto      = 8 // a pb.ControlCommand; from peer protocol 2 on
)

var errUnknownCommand = errors.New("the control group's log has a command that this release does not know; upgrade meshhost")

// Machine is the control group's replica.Machine.
type Machine struct {
	catalog atomic.Pointer[Catalog]
}

// Catalog gives the catalog as applied on this node, which is empty before Load.
func (m *Machine) Catalog() *Catalog { return cmp.Or(m.catalog.Load(), unloaded) }

var unloaded = &Catalog{}

func (m *Machine) publish(c *Catalog) {
	c.replaced = make(chan struct{})
	if old := m.catalog.Swap(c); old != nil {
		close(old.replaced)
	}
}

// Load implements replica.Machine.
func (m *Machine) Load(state store.Reader) error {
	c := &Catalog{Modules: map[string]*Module{}, Pools: map[string]*Pool{}, Credentials: map[string]*Credential{}}
	err := cmp.Or(loadRecord(state, countersKey, &c.Counters), loadRecord(state, layoutKey, &c.Layout))
	members := map[string]*Member{}
	err = cmp.Or(err, loadRecords(state, modulePrefix, c.Modules), loadRecords(state, poolPrefix, c.Pools), loadRecords(state, memberPrefix, members),
		loadRecords(state, credentialPrefix, c.Credentials))
	c.Members = slices.SortedFunc(maps.Values(members), func(a, b *Member) int { return cmp.Compare(a.ID, b.ID) })
	m.publish(c)
	return err
}

func loadRecord(state store.Reader, key string, into any) error {
	data, found, err := state.Get(key)
	if !found {
		return err
	}
	return json.Unmarshal(data, into)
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
	switch d.Uint() {
	case commandChange:
		return applyJSON(d.Rest, func(change Change) (any, error) { return m.applyChange(state, change) })
	case commandReport:
		return applyJSON(d.Rest, func(r report) (any, error) { return m.applyReport(state.Changes, r) })
	case commandMove:
		return applyJSON(d.Rest, func(moves []Move) (any, error) { return m.applyMoves(state.Changes, moves) })
	case commandCredential:
		return applyJSON(d.Rest, func(change credentialChange) (any, error) { return m.applyCredential(state.Changes, change) })
	case commandEdit:
		return applyJSON(d.Rest, func(e Edit) (any, error) { return m.applyEdit(state.Changes, e) })
	case commandProto:
		return m.applyProto(state.Changes, d.Rest)
	case commandPutChunk:
		digest, number := string(d.Bytes()), d.Uint()
		if d.Err != nil {
			return nil, d.Err
		}
		return applyPutChunk(state, digest, number, d.Rest)
	case commandDropBlob:
		return nil, m.applyDropBlob(state, string(d.Rest))
	default:
		return nil, errUnknownCommand
	}
}

func applyJSON[T any](data []byte, apply func(T) (any, error)) (any, error) {
	var value T
	if err := json.Unmarshal(data, &value); err != nil {
		return nil, err
	}
	return apply(value)
}

// ErrOvertaken is a change that another node's came before. It can be planned again.
var ErrOvertaken = wire.Errorf(wire.Conflict, "another change to modules or pools came first; try again")

func (m *Machine) applyChange(state store.Overlay, change Change) (any, error) {
	current, batch := m.Catalog(), state.Changes
	if whole, err := hasBlobs(state, change); !whole || change.Revision != current.Revision+1 {
		return ErrOvertaken, err
	}
	for name, p := range change.Pools {
		if old := current.Pools[name]; p != nil && old != nil && old.ID == p.ID {
			p.Containers, p.Spread = old.Containers, old.Spread // they may have moved since the plan
		} else if p != nil && slices.ContainsFunc(p.Containers, current.refusesContainer) {
			return ErrOvertaken, nil
		}
	}
	next := current.With(change)
	if layout, changed := next.Layout.using(change.Pools); changed {
		next.Layout = layout
		if err := layout.store(batch); err != nil {
			return nil, err
		}
	}
	m.publish(next)
	return nil, cmp.Or(
		storeRecords(batch, "", map[string]*Counters{countersKey: &change.Counters}),
		storeRecords(batch, modulePrefix, change.Modules),
		storeRecords(batch, poolPrefix, change.Pools))
}

func (c *Catalog) refusesContainer(at Address) bool {
	h := c.Layout.Groups[at.Group]
	return !h.Holds(at.Node) || !c.takesContainers(h)
}

// Group is the running control group.
type Group struct {
	*replica.Group
	Machine *Machine
}

// Catalog gives the catalog as applied on this node.
func (g Group) Catalog() *Catalog { return g.Machine.Catalog() }

// Commit carries out a change, unless the catalog has moved on since it was planned.
func (g Group) Commit(ctx context.Context, change Change) error {
	_, err := g.proposeJSON(ctx, commandChange, change)
	return err
}

func (g Group) proposeJSON(ctx context.Context, kind byte, value any) (any, error) {
	data, err := json.Marshal(value)
	if err != nil {
		return nil, err
	}
	return g.Propose(ctx, append([]byte{kind}, data...))
}
