// Package backup copies a whole cluster's state into one file, and makes a new cluster of such a file.
package backup

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A backup is magic, frames, and the SHA-256 of all that. A frame is its length in 4
// big-endian bytes and then a zstd frame. The first holds a Manifest as JSON, each further
// one a group's number and some of its items, and an empty one ends them.
const (
	magic = "meshhost backup\n"
	// format is that of the file, which the first release's CLI must still take from a node and verify.
	// dataFormat is the newest of the records in it.
	format, dataFormat = 1, 2
	// A frame ends with the item that reaches frameSize.
	frameSize, maxFrameSize = 1 << 20, 32 << 20
)

// Manifest describes a backup.
type Manifest struct {
	// Format is that of the file. DataFormat is that of the records in it, unless that is 1 too.
	Format     int       `json:"format"`
	DataFormat int       `json:"data_format,omitempty"`
	Taken      time.Time `json:"taken"`
	DataGroups int       `json:"data_groups"`
	Replicas   int       `json:"replicas"`
}

type writer struct {
	out     io.Writer
	sum     hash.Hash
	encoder *zstd.Encoder
}

func newWriter(to io.Writer, layout control.Layout) (w *writer, err error) {
	w = &writer{sum: sha256.New()}
	w.out = io.MultiWriter(to, w.sum)
	if w.encoder, err = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(frameSize)); err != nil {
		return nil, err
	}
	manifest := Manifest{Format: format, Taken: time.Now().UTC(), DataGroups: len(layout.Groups) - 1, Replicas: layout.Replicas}
	if layout.Protocol > 1 {
		manifest.DataFormat = dataFormat
	}
	if _, err := io.WriteString(w.out, magic); err != nil {
		return nil, err
	}
	text, _ := json.Marshal(manifest) // it can't fail
	if err := w.frame(text); err != nil || manifest.DataFormat == 0 {
		return w, err
	}
	return w, w.frame(store.AppendChange(codec.AppendUints(nil, 0), store.Change{Item: store.Item{Key: control.NewerFormatKey}}))
}

func (w *writer) frame(content []byte) error {
	frame := w.encoder.EncodeAll(content, make([]byte, 4, len(content)/2+64))
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-4))
	_, err := w.out.Write(frame)
	return err
}

// page is some items, and the key at which more follow, if any do.
type page struct{ Items, Next []byte }

func readPage(state store.Reader, from []byte) (p page, err error) {
	err = state.Scan(max(string(from), replica.FirstKey), "", func(item store.Item) bool {
		if len(p.Items) >= frameSize {
			p.Next = []byte(item.Key)
			return false
		}
		p.Items = store.AppendChange(p.Items, store.Change{Item: item})
		return true
	})
	return p, err
}

func (w *writer) group(number int, read func(from []byte) (page, error)) (err error) {
	for p, more := (page{}), true; more && err == nil; more = p.Next != nil {
		if p, err = read(p.Next); err == nil {
			err = w.frame(append(codec.AppendUints(nil, uint64(number)), p.Items...))
		}
	}
	return err
}

func (w *writer) close() error {
	if _, err := w.out.Write(make([]byte, 4)); err != nil {
		return err
	}
	_, err := w.out.Write(w.sum.Sum(nil))
	return err
}

func damaged(format string, args ...any) error {
	return wire.Errorf(wire.Invalid, "the backup is damaged or cut short: "+format, args...)
}

// Verify reads a whole backup, and gives its manifest if it is sound.
func Verify(r io.Reader) (Manifest, error) {
	return read(r, func(uint32, *store.Batch) error { return nil })
}

// read passes visit each frame's items. Only its end shows that they were the right ones.
func read(r io.Reader, visit func(group uint32, items *store.Batch) error) (m Manifest, err error) {
	source, sum := bufio.NewReader(r), sha256.New()
	in := io.TeeReader(source, sum)
	if start, _ := io.ReadAll(io.LimitReader(in, int64(len(magic)))); string(start) != magic {
		return m, wire.Errorf(wire.Invalid, "this is not a meshhost backup")
	}
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxFrameSize))
	if err != nil {
		return m, err
	}
	defer decoder.Close()
	for number := 0; ; number++ {
		content, err := readFrame(in, decoder)
		d, items := codec.Decoder{Rest: content}, &store.Batch{}
		switch {
		case err != nil:
			return m, damaged("part %d: %v", number, err)
		case number == 0:
			err = m.decode(content)
		case content == nil:
			if rest, err := io.ReadAll(io.LimitReader(source, sha256.Size+1)); err != nil || !bytes.Equal(rest, sum.Sum(nil)) {
				return m, damaged("its checksum does not match")
			}
			return m, nil
		default:
			if group := d.Uint(); group > uint64(m.DataGroups) || cmp.Or(d.Err, items.AddEncoded("", d.Rest)) != nil {
				err = damaged("part %d is malformed", number)
			} else {
				err = visit(uint32(group), items)
			}
		}
		if err != nil {
			return m, err
		}
	}
}

func (m *Manifest) decode(text []byte) error {
	if err := json.Unmarshal(text, m); err == nil && (m.Format > format || m.DataFormat > dataFormat) {
		return wire.Errorf(wire.Invalid, "the backup has format %d, which is newer than this meshhost reads: upgrade meshhost", max(m.Format, m.DataFormat))
	} else if err != nil || m.DataGroups < 1 || m.DataGroups > control.MaxDataGroups || m.Replicas < 1 || m.Replicas > control.MaxReplicas {
		return damaged("its manifest is malformed")
	}
	return nil
}

// readFrame gives nil for the empty frame.
func readFrame(in io.Reader, decoder *zstd.Decoder) ([]byte, error) {
	var size uint32
	if err := binary.Read(in, binary.BigEndian, &size); err != nil || size == 0 {
		return nil, err
	} else if size > maxFrameSize {
		return nil, fmt.Errorf("it claims %d bytes", size)
	}
	packed, err := io.ReadAll(io.LimitReader(in, int64(size)))
	if err != nil || len(packed) < int(size) {
		return nil, cmp.Or(err, errors.New("it ends early"))
	}
	return decoder.DecodeAll(packed, []byte{})
}
