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
	// laneRestored goes before a lane of the cluster that a backup was taken of, if the new one could come to use its name.
	laneRestored = "r"
)

// Restored gives an item of a backup as a new cluster must have it, and whether to keep it.
// That cluster has other nodes, and its bus and streams start empty.
func Restored(item store.Item) (_ store.Item, keep bool, err error) {
	rest, ofContainer := strings.CutPrefix(item.Key, spaceContainer)
	if !ofContainer || len(rest) <= containerIDSize {
		return item, true, nil
	}
	switch part := rest[containerIDSize:]; {
	case strings.HasPrefix(part, partMemo):
		return item, false, nil
	case strings.HasPrefix(part, partCursor):
		item.Key = item.Key[:partOffset] + partCursor + restoredLane(part[len(partCursor):])
	case strings.HasPrefix(part, partOutbox) && containerID(rest[:containerIDSize]).isBacklog():
		item.Value, err = restoredParcel(item)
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

// restoredLane keeps a backlog's parcels and their cursors apart from the new cluster's bus and streams, whose
// numbers start again.
func restoredLane(lane string) string {
	for _, kind := range []string{LaneBus, LaneStream, laneRestored} {
		if strings.HasPrefix(lane, kind) {
			return laneRestored + lane
		}
	}
	return lane
}

func restoredParcel(item store.Item) ([]byte, error) {
	m, err := decodePosted(item)
	if err != nil {
		return nil, err
	}
	parcel, err := UnmarshalParcel(m.Payload)
	parcel.Lane, parcel.AskedNode = restoredLane(parcel.Lane), 0
	m.Payload = marshal(parcel.record())
	return encodePosted(m), err
}
