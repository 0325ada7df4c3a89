package pool

import (
	"encoding/json"
	"strings"

	"github.com/meshhost/meshhost/host/internal/store"
)

// The first byte of a lane says what it carries.
const (
	LaneContainer = "c"
	LaneTopic     = "t"
	LaneBus       = "b"
	LaneStream    = "s"
)

// Restored gives an item of a backup as a new cluster must have it, and whether to keep it.
// That cluster has other nodes, and its bus and streams start empty.
func Restored(item store.Item) (_ store.Item, keep bool, err error) {
	rest, ofContainer := strings.CutPrefix(item.Key, spaceContainer)
	if !ofContainer || len(rest) <= containerIDSize {
		return item, true, nil
	}
	switch part := rest[containerIDSize:]; {
	case strings.HasPrefix(part, partMemo), strings.HasPrefix(part, partCursor+LaneBus), strings.HasPrefix(part, partCursor+LaneStream):
		return item, false, nil
	case part == partLife:
		var l life
		if err := json.Unmarshal(item.Value, &l); err != nil {
			return item, false, err
		}
		l.Joined = 1
		item.Value, err = json.Marshal(l)
	}
	return item, true, err
}
