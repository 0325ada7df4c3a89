package pool

import (
	"bytes"
	"encoding/json"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Peek asks for a container's keys, or with Exact for the value of the one that is Prefix.
type Peek struct {
	Prefix, After []byte
	Exact         bool
	Limit         int
}

// Call gives the call that runs no plugin, and whose reply is a wire.StatePage.
func (p Peek) Call() Call {
	input, _ := json.Marshal(p) // it can't fail
	return Call{Method: "peek", Peek: true, Input: input}
}

func (c *container) peek(input []byte) (Reply, error) {
	var q Peek
	if err := json.Unmarshal(input, &q); err != nil {
		return Reply{}, err
	}
	start := string(q.Prefix)
	if q.After != nil && bytes.Compare(q.After, q.Prefix) >= 0 {
		start = string(q.After) + "\x00"
	}
	page, last := wire.StatePage{Entries: []wire.StateEntry{}}, ""
	err := store.Prefixed{Prefix: c.id.key(partState), Base: c.ledger.reader()}.Scan(start, store.PrefixEnd(string(q.Prefix)), func(item store.Item) bool {
		if q.Exact && item.Key != start {
			return false
		} else if len(page.Entries) == q.Limit {
			page.Next = []byte(last)
			return false
		}
		key := wire.NewPayload([]byte(item.Key))
		entry := wire.StateEntry{Key: key.Body, KeyBase64: key.BodyBase64, Size: len(item.Value)}
		if q.Exact {
			entry.Payload = wire.NewPayload(item.Value)
		}
		page.Entries, last = append(page.Entries, entry), item.Key
		return true
	})
	output, _ := json.Marshal(page) // it can't fail
	return Reply{Output: output}, err
}
