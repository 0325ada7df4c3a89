package control

import (
	"encoding/json"
	"strings"

	"github.com/meshhost/meshhost/host/internal/store"
)

// NewerFormatKey is that of the first record in a backup of data format 2 or later. The first release goes by a
// backup's file format alone, and would misread such records. But it refuses to restore a pool's record that is empty,
// and shows the key as it does.
const NewerFormatKey = poolPrefix + " this backup needs a newer release: upgrade meshhost"

// Restored gives a record of a backup as a new cluster of one must have it, and whether to keep it.
func Restored(item store.Item) (_ store.Item, keep bool, err error) {
	switch {
	case item.Key == layoutKey || item.Key == NewerFormatKey || strings.HasPrefix(item.Key, memberPrefix):
		return item, false, nil
	case strings.HasPrefix(item.Key, poolPrefix):
		var p Pool
		if err := json.Unmarshal(item.Value, &p); err != nil {
			return item, false, err
		}
		// A salvaged catalog may be behind its containers, whose epochs must not fence the new owner.
		const leap = 1000
		for i, at := range p.Containers {
			p.Containers[i] = Address{Group: at.Group, Node: 1, Epoch: at.Epoch + leap, Recovered: at.Epoch + leap}
		}
		p.Joined, p.Spread = 1, 1
		item.Value, err = json.Marshal(p)
	}
	return item, true, err
}
