package document

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"strconv"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// EventIDs gives ids to the events of one file or request that have none. It counts how often it has seen
// each content, so that equal lines become separate events, and get the same ids whenever the file is read.
type EventIDs map[[16]byte]uint32

// Assign leaves an event that has an id as it is. The id of any other is a hash of its content, followed by
// "-2" for the second event with that content, and so on.
func (seen EventIDs) Assign(e *wire.Event) error {
	if e.ID != "" {
		return nil
	}
	// Stored ids depend on these bytes, so the encoding can't change.
	content := *e
	content.Time = content.Time.UTC()
	hash := sha256.New()
	encoder := json.NewEncoder(hash)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(content); err != nil {
		return wire.Errorf(wire.Invalid, "the event can't be written as JSON: %v", err)
	}

	key := [16]byte(hash.Sum(nil))
	seen[key]++
	e.ID = hex.EncodeToString(key[:])
	if seen[key] > 1 {
		e.ID += "-" + strconv.FormatUint(uint64(seen[key]), 10)
	}
	return nil
}
