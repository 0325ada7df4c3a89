package stream

import (
	"cmp"
	"encoding/hex"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Delivered is a message with its place in this node's order.
type Delivered struct {
	*dag.Message
	Position uint64
	Time     time.Time
}

// Tip tells how far the stream has come on this node.
func (s *Stream) Tip() *feed.Tip { return s.log.Tip() }

func decodeAll(entries []feed.Entry, err error) ([]Delivered, error) {
	messages := make([]Delivered, len(entries))
	for i := 0; i < len(entries) && err == nil; i++ {
		messages[i] = Delivered{Position: entries[i].Position, Time: entries[i].Time}
		messages[i].Message, err = dag.Decode(entries[i].Value)
	}
	return messages, err
}

// Read gives a page of messages past a position, in the order of their delivery here.
func (s *Stream) Read(after uint64, limit int) ([]Delivered, error) {
	return decodeAll(s.log.Read(after, limit))
}

// Position gives the place of the message with that id.
func (s *Stream) Position(id string) (uint64, error) {
	raw, _ := hex.DecodeString(id)
	value, found, err := s.db.Get(s.prefix + partByID + string(raw[:min(len(raw), 33)]))
	if err == nil && !found {
		err = wire.Errorf(wire.NotFound, "this node has no message %.80q in stream %s: it has not arrived, or is past retention", id, s.Name)
	}
	return (&codec.Decoder{Rest: value}).Uint(), err
}

// ReadOrdered gives a page in order of Lamport time and id, which is the same on
// nodes that have the same messages. It starts past the message at a position, or at 0 the first.
func (s *Stream) ReadOrdered(after uint64, limit int) ([]Delivered, error) {
	start := s.prefix + partByOrder
	if after > 0 {
		e, found, err := s.log.Get(after)
		if err == nil && !found {
			err = wire.Errorf(wire.NotFound, "stream %s has no message at %d on this node", s.Name, after)
		}
		from, err := decodeAll([]feed.Entry{e}, err)
		if err != nil {
			return nil, err
		}
		start = s.orderKey(from[0].Ref) + "\x00"
	}
	positions, err := s.positions(start, s.prefix+partByOrder, limit)
	entries, loadErr := s.load(positions, feed.PageSize)
	return decodeAll(entries, cmp.Or(err, loadErr))
}

// positions reads an index from start to the end of its prefix.
func (s *Stream) positions(start, prefix string, limit int) (positions []uint64, err error) {
	err = s.db.Scan(start, store.PrefixEnd(prefix), func(item store.Item) bool {
		positions = append(positions, (&codec.Decoder{Rest: item.Value}).Uint())
		return len(positions) < limit
	})
	return positions, err
}

// load gives the entries that are still there, up to the one that reaches size.
func (s *Stream) load(positions []uint64, size int) (entries []feed.Entry, err error) {
	for i := 0; i < len(positions) && size > 0; i++ {
		e, found, err := s.log.Get(positions[i])
		if err != nil {
			return nil, err
		} else if found {
			entries, size = append(entries, e), size-len(e.Value)
		}
	}
	return entries, nil
}
