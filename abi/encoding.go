package abi

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed reports bytes that are not the record they should be.
var ErrMalformed = errors.New("abi: malformed record")

// Record is a structured value that crosses the boundary. It is encoded as its
// fields in order, each a 4-byte little-endian length and that many bytes.
// Integers take 8 bytes, little-endian; a list is a field with one field per
// element. Readers ignore fields past those they know and take missing ones as
// zero, which is how a minor version adds to a record.
type Record interface {
	// fields passes each field to c, in order, for either direction.
	fields(c *codec)
}

// Marshal encodes r.
func Marshal(r Record) []byte {
	var c codec
	r.fields(&c)
	return c.data
}

// Unmarshal decodes data into r, whose byte slices then point into data.
func Unmarshal(data []byte, r Record) error {
	c := codec{data: data, reading: true}
	r.fields(&c)
	if c.malformed {
		return ErrMalformed
	}
	return nil
}

// codec appends fields to data or, when reading, consumes them from it.
type codec struct {
	data      []byte
	reading   bool
	malformed bool
}

func (c *codec) next() []byte {
	if len(c.data) == 0 {
		return nil
	}
	if len(c.data) < 4 || uint64(binary.LittleEndian.Uint32(c.data)) > uint64(len(c.data)-4) {
		c.data, c.malformed = nil, true
		return nil
	}
	end := 4 + int(binary.LittleEndian.Uint32(c.data))
	field := c.data[4:end:end]
	c.data = c.data[end:]
	if len(field) == 0 {
		return nil
	}
	return field
}

// nest runs body on the inside of one field.
func (c *codec) nest(body func()) {
	if c.reading {
		inside := c.next()
		rest := c.data
		c.data = inside
		body()
		c.data = rest
		return
	}
	start := len(c.data)
	c.data = append(c.data, 0, 0, 0, 0)
	body()
	binary.LittleEndian.PutUint32(c.data[start:], uint32(len(c.data)-start-4))
}

func (c *codec) bytes(v *[]byte) {
	if c.reading {
		*v = c.next()
		return
	}
	c.nest(func() { c.data = append(c.data, *v...) })
}

func (c *codec) text(v *string) {
	if c.reading {
		*v = string(c.next())
		return
	}
	c.nest(func() { c.data = append(c.data, *v...) })
}

func (c *codec) integer(v *int64) {
	if !c.reading {
		c.nest(func() { c.data = binary.LittleEndian.AppendUint64(c.data, uint64(*v)) })
		return
	}
	switch field := c.next(); len(field) {
	case 0:
		*v = 0
	case 8:
		*v = int64(binary.LittleEndian.Uint64(field))
	default:
		c.malformed = true
	}
}

func (c *codec) flag(v *bool) {
	var n int64
	if *v {
		n = 1
	}
	c.integer(&n)
	if c.reading {
		*v = n != 0
	}
}

func (c *codec) record(r Record) { c.nest(func() { r.fields(c) }) }

func list[T any](c *codec, v *[]T, element func(*T)) {
	c.nest(func() {
		if !c.reading {
			for i := range *v {
				element(&(*v)[i])
			}
			return
		}
		for *v = nil; len(c.data) > 0; {
			var item T
			element(&item)
			*v = append(*v, item)
		}
	})
}

func records[T any, P interface {
	*T
	Record
}](c *codec, v *[]T) {
	list(c, v, func(item *T) { c.record(P(item)) })
}
