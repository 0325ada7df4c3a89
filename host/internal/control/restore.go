package control

import (
	"encoding/json"
	"strings"

	"github.com/meshhost/meshhost/host/internal/store"
)

// Restored gives a record of a backup as a new cluster of one must have it, and whether to keep it.
func Restored(item store.Item) (_ store.Item, keep bool, err error) {
	switch {
	case item.Key == layoutKey || strings.HasPrefix(item.Key, memberPrefix):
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
