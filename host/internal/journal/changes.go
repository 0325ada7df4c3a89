package journal

import (
	"encoding/hex"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// change is what an index has to take in. The log of them is kept whole, so that any
// node's index can catch up from wherever it stands.
type change struct {
	Events []byte   `json:"events,omitempty"` // positions
	Nodes  []string `json:"nodes,omitempty"`
}

func (c change) log(t *system.Txn) {
	if len(c.Events)+len(c.Nodes) > 0 {
		editTotals(t, func(all *totals) {
			all.Logged++
			t.Save(keyLog+feed.Number(all.Logged), c)
		})
	}
}

// indexPlace is how far an index has come.
type indexPlace struct {
	Epoch string
	Last  uint64
}

// documents is the next changes. With another epoch they are the first, for a new index.
type documents struct {
	indexPlace
	// Texts has each document by its id, which is an event's position in hex or a node's id. An empty one is removed.
	Texts map[string]string
}

func searchable(s wire.Summary) string {
	lines := []string{s.Title}
	for _, bullet := range s.Bullets {
		lines = append(lines, bullet.Text)
	}
	return strings.TrimSpace(strings.Join(append(lines, strings.Join(s.Keywords, " ")), "\n"))
}

// lookUp gives a document as it stands, with no text if it is gone.
func lookUp(t *system.Txn, id string) (hit wire.Hit) {
	if at, err := hex.DecodeString(id); err == nil {
		if value, found := t.Get(keyEvent + string(at)); found {
			e := decodeEvent(t, value)
			return wire.Hit{EventID: e.ID, Text: e.Text, Time: e.Time}
		}
	} else if h, found := loadHead(t, id); found && h.Version > 1 {
		return wire.Hit{NodeID: id, Text: searchable(h.summary(t, h.Version)), Time: h.Start}
	}
	return hit
}

// runChanges completes the entries that an index has taken in, and gives it the next.
func runChanges(t *system.Txn, have indexPlace) (documents, error) {
	all := loadTotals(t)
	if have.Epoch != all.Epoch || have.Last > all.Logged {
		have = indexPlace{Epoch: all.Epoch}
	}
	if have.Last != all.Indexed {
		editTotals(t, func(all *totals) { all.Indexed = have.Last })
	}
	out, size := documents{have, map[string]string{}}, 0
	for ; out.Last < all.Logged && len(out.Texts) < 2*stepCount && size < stepSize; out.Last++ {
		var c change
		t.Load(keyLog+feed.Number(out.Last+1), &c)
		for at := range slices.Chunk(c.Events, positionSize) {
			c.Nodes = append(c.Nodes, hex.EncodeToString(at))
		}
		for _, id := range c.Nodes {
			out.Texts[id] = lookUp(t, id).Text
			size += len(out.Texts[id])
		}
	}
	return out, nil
}

// maxHitSize is where the text of a hit is cut.
const maxHitSize = 1000

func runDescribe(t *system.Txn, ids []string) (hits []wire.Hit, _ error) {
	for _, id := range ids {
		hit := lookUp(t, id)
		hit.Text = clip(hit.Text, maxHitSize)
		hits = append(hits, hit)
	}
	return hits, nil
}
