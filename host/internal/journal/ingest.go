package journal

import (
	"bytes"
	"encoding/json"
	"reflect"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// entry is an event as the node where it came in has prepared it.
type entry struct {
	ID     string
	Micros int64
	Value  []byte
}

// newEntry takes an event that has an id.
func newEntry(e wire.Event) (entry, error) {
	e.Time = e.Time.UTC()
	text, err := system.Marshal(e)
	if err != nil {
		return entry{}, err
	}
	value := append(codec.AppendUints(nil, uint64(tokens(e.Text))), text...)
	return entry{ID: e.ID, Micros: e.Time.UnixMicro(), Value: value}, nil
}

func runIngest(t *system.Txn, batch []entry) (out wire.Ingested, _ error) {
	all := loadTotals(t)
	var added change
	days := map[string]span{}
	for _, e := range batch {
		if key, known := t.Get(keyID + e.ID); known {
			stored, _ := t.Get(keyEvent + string(key))
			if sameEvent(t, stored, e.Value) {
				out.Duplicates++
			} else {
				out.Add(wire.Ingested{Conflicts: 1, FirstConflict: e.ID})
			}
			continue
		}
		if all.MaxAge > 0 && time.UnixMicro(e.Micros).Before(t.Now.Add(-all.MaxAge)) {
			out.Expired++
			continue
		}

		out.Stored++
		// Erased events count too, so that no position is used twice.
		at := position{Micros: e.Micros, Number: uint64(all.Events + all.Erased + out.Stored)}
		t.Put(keyEvent+at.key(), e.Value)
		t.Put(keyID+e.ID, []byte(at.key()))
		added.Events = append(added.Events, at.key()...)
		days[at.day()] = days[at.day()].with(at)
	}
	if out.Stored == 0 {
		return out, nil
	}
	for day, events := range days {
		markUncut(t, day, events)
	}
	editTotals(t, func(all *totals) { all.Events += out.Stored })
	added.log(t)
	return out, nil
}

// sameEvent compares two stored values. The order of metadata's keys and how its text is escaped don't count,
// since a client may write them differently when it sends an event again.
func sameEvent(t *system.Txn, stored, other []byte) bool {
	if bytes.Equal(stored, other) {
		return true
	}
	a, b := decodeEvent(t, stored), decodeEvent(t, other)
	if !reflect.DeepEqual(metadataValues(a), metadataValues(b)) {
		return false
	}
	a.Metadata, b.Metadata = nil, nil
	return reflect.DeepEqual(a, b)
}

// metadataValues keeps numbers as text, since large ones that differ can be the same float.
func metadataValues(e wire.Event) any {
	var values any = map[string]any{}
	decoder := json.NewDecoder(bytes.NewReader(e.Metadata))
	decoder.UseNumber()
	_ = decoder.Decode(&values) // it was valid JSON when the event was decoded, unless there is none
	return values
}
