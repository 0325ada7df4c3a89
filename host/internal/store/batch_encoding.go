package store

import "github.com/meshhost/meshhost/host/internal/codec"

// AppendChange encodes a change onto dst: its key, and then 0 for a deletion, or
// one more than the expiry and then the value.
func AppendChange(dst []byte, c Change) []byte {
	if dst = codec.AppendBytes(dst, c.Key); c.Deleted {
		return codec.AppendUints(dst, 0)
	}
	return codec.AppendBytes(codec.AppendUints(dst, uint64(c.Expires)+1), c.Value)
}

// AddEncoded adds the changes that AppendChange encoded, with prefix before each
// key. The values share data's memory.
func (b *Batch) AddEncoded(prefix string, data []byte) error {
	d := codec.Decoder{Rest: data}
	for len(d.Rest) > 0 {
		c := Change{Item: Item{Key: prefix + string(d.Bytes())}}
		if expires := d.Uint(); expires == 0 {
			c.Deleted = true
		} else {
			c.Expires, c.Value = int64(expires-1), d.Bytes()
		}
		b.Add(c)
	}
	return d.Err
}
