package feed

import (
	"encoding/base64"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// MaxMarks bounds a cursor, which must fit in a request's header.
	MaxMarks     = 256
	checksumSize = 8
)

// Mark says that a reader has had the messages of one lane up to a sequence number. Each lane is in the same order on
// all nodes. The lanes of a stream are its authors, and those of the bus are the nodes' inboxes.
type Mark struct {
	Lane string
	Seq  uint64
}

// Cursor is how far a reader has come. Nodes interleave the lanes differently, so a position holds only on the node
// that gave it out, while the marks hold on all.
type Cursor struct {
	Node, Position uint64
	marks          []Mark // sorted by lane
}

// Clone gives a copy that later changes don't touch.
func (c Cursor) Clone() Cursor {
	c.marks = slices.Clone(c.marks)
	return c
}

func (c Cursor) find(lane string) (int, bool) {
	return slices.BinarySearchFunc(c.marks, lane, func(m Mark, lane string) int { return strings.Compare(m.Lane, lane) })
}

// Seq gives the lane's mark, or 0 if it has none.
func (c Cursor) Seq(lane string) uint64 {
	if i, found := c.find(lane); found {
		return c.marks[i].Seq
	}
	return 0
}

// Full reports whether marks may have been dropped.
func (c Cursor) Full() bool { return len(c.marks) >= MaxMarks }

// Advance raises a lane's mark. Past MaxMarks it drops the lowest, whose messages another node would then repeat.
func (c *Cursor) Advance(m Mark) {
	i, found := c.find(m.Lane)
	switch {
	case found:
		c.marks[i].Seq = max(c.marks[i].Seq, m.Seq)
	case m.Seq > 0:
		c.marks = slices.Insert(c.marks, i, m)
	}
	if len(c.marks) <= MaxMarks {
		return
	}
	lowest := 0
	for i, each := range c.marks {
		if each.Seq < c.marks[lowest].Seq {
			lowest = i
		}
	}
	c.marks = slices.Delete(c.marks, lowest, lowest+1)
}

// Text encodes the cursor for one log, whose name must be unique across clusters.
func (c Cursor) Text(log string) string {
	data := codec.AppendUints(nil, c.Node, c.Position)
	for _, m := range c.marks {
		data = codec.AppendUints(codec.AppendBytes(data, m.Lane), m.Seq)
	}
	data = binary.BigEndian.AppendUint64(data, checksum(log, data))
	return wire.CursorPrefix + base64.RawURLEncoding.EncodeToString(data)
}

// checksum covers the log's name, since a cursor of another log would make its reader skip messages.
func checksum(log string, data []byte) uint64 {
	return xxhash.Sum64(append(codec.AppendBytes(nil, log), data...))
}

// ParseCursor reads what Text gave for the same log.
func ParseCursor(log, text string) (Cursor, error) {
	damaged := wire.Errorf(wire.Invalid, "the cursor %.40q is cut short or altered", text)
	data, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(text, wire.CursorPrefix))
	if err != nil || len(data) < checksumSize {
		return Cursor{}, damaged
	}
	data, sum := data[:len(data)-checksumSize], data[len(data)-checksumSize:]
	d := codec.Decoder{Rest: data}
	c := Cursor{Node: d.Uint(), Position: d.Uint()}
	for len(d.Rest) > 0 && !c.Full() {
		c.Advance(Mark{Lane: string(d.Bytes()), Seq: d.Uint()})
	}
	if d.Err != nil || len(d.Rest) > 0 {
		return Cursor{}, damaged
	}
	if binary.BigEndian.Uint64(sum) != checksum(log, data) {
		return Cursor{}, wire.Errorf(wire.NotFound,
			"the cursor %.40q is of another stream or cluster, or was altered", text)
	}
	return c, nil
}
