// Package codec reads and writes the compact binary fields of stored records
// and Raft commands: unsigned varints and length-prefixed bytes.
package codec

import (
	"encoding/binary"
	"errors"
	"math"
)

// ErrMalformed reports bytes that end before their fields do.
var ErrMalformed = errors.New("malformed record")

// AppendUints appends each number as a varint.
func AppendUints(dst []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}

// AppendBytes appends the field's length and the field.
func AppendBytes[T string | []byte](dst []byte, field T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(field))), field...)
}

// Decoder takes fields from the front of Rest. After a failure every field is
// zero, so that a caller checks Err once at the end.
type Decoder struct {
	Rest []byte
	Err  error
}

// Uint takes a varint.
func (d *Decoder) Uint() uint64 {
	n, size := binary.Uvarint(d.Rest)
	if size <= 0 {
		d.Rest, d.Err = nil, ErrMalformed
		return 0
	}
	d.Rest = d.Rest[size:]
	return n
}

// Take takes a field of that size, without copying it.
func (d *Decoder) Take(size int) []byte {
	if size > len(d.Rest) {
		d.Rest, d.Err = nil, ErrMalformed
		return nil
	}
	field := d.Rest[:size:size]
	d.Rest = d.Rest[size:]
	return field
}

// Bytes takes a length-prefixed field, without copying it.
func (d *Decoder) Bytes() []byte { return d.Take(int(min(d.Uint(), math.MaxInt32))) }
