package replica

import (
	"cmp"
	"encoding/binary"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
)

// sessionPrefix, and then a node's id, is the key of the last entry that a group
// took from that node. No Machine's key may start with it.
const sessionPrefix = "\x00"

// origin names an entry by who proposed it. A group takes a node's entries only
// in rising order, so an entry can be sent again without applying twice, and one
// that was overtaken is known never to apply.
type origin struct{ node, generation, serial uint64 }

func (o origin) precedes(other origin) bool {
	return o.generation < other.generation || o.generation == other.generation && o.serial < other.serial
}

func (o origin) encode(dst []byte) []byte {
	return codec.AppendUints(dst, o.node, o.generation, o.serial)
}

func (g *Group) origin(serial uint64) origin {
	return origin{g.set.config.Node, g.set.config.Generation, serial}
}

func decodeEntry(data []byte) (origin, [][]byte, error) {
	d := codec.Decoder{Rest: data}
	from := origin{node: d.Uint(), generation: d.Uint(), serial: d.Uint()}
	var commands [][]byte
	for len(d.Rest) > 0 {
		commands = append(commands, d.Bytes())
	}
	return from, commands, d.Err
}

func (g *Group) loadSessions() (err error) {
	g.sessions = map[uint64]origin{}
	scanErr := store.Prefixed{Prefix: sessionPrefix, Base: g.stored.Load()}.Scan("", "", func(item store.Item) bool {
		var last origin
		last, _, err = decodeEntry(item.Value)
		g.sessions[last.node] = last
		return err == nil
	})
	return cmp.Or(scanErr, err)
}

// takeOnce reports whether an entry is the newest of its node, and then records it.
func (g *Group) takeOnce(from origin) bool {
	if !g.sessions[from.node].precedes(from) {
		return false
	}
	g.sessions[from.node] = from
	g.stateMu.Lock()
	defer g.stateMu.Unlock()
	g.changes.Put(string(binary.BigEndian.AppendUint64([]byte(sessionPrefix), from.node)), from.encode(nil))
	return true
}
