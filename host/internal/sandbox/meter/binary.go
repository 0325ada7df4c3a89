package meter

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unicode/utf8"
)

const (
	typeI32       = 0x7f
	typeV128      = 0x7b
	typeFuncref   = 0x70
	typeExternref = 0x6f
	typeFunction  = 0x60
	typeVoid      = 0x40
)

var (
	errEnd      = errors.New("unexpected end")
	errNotWasm2 = errors.New("not part of WebAssembly 2.0")
)

// reader consumes the binary format. Its first error sticks and empties it,
// after which every read gives zero.
type reader struct {
	data []byte
	err  error
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
	r.data = nil
}

func (r *reader) failf(format string, args ...any) { r.fail(fmt.Errorf(format, args...)) }

// refuse fails with the feature that some encoding belongs to. If that is empty, it describes the encoding.
func (r *reader) refuse(feature Feature, format string, args ...any) {
	if feature != "" {
		r.fail(feature)
		return
	}
	r.failf("%s is %w", fmt.Sprintf(format, args...), errNotWasm2)
}

// since gives what was consumed after r.data was mark.
func (r *reader) since(mark []byte) []byte { return mark[:len(mark)-len(r.data)] }

func (r *reader) byte() byte {
	if len(r.data) == 0 {
		r.fail(errEnd)
		return 0
	}
	b := r.data[0]
	r.data = r.data[1:]
	return b
}

func (r *reader) bytes(n uint32) []byte {
	if uint64(n) > uint64(len(r.data)) {
		r.fail(errEnd)
		return nil
	}
	b := r.data[:n:n]
	r.data = r.data[n:]
	return b
}

func (r *reader) u32() uint32 {
	var v uint32
	for shift := 0; ; shift += 7 {
		b := r.byte()
		if shift == 28 && b > 0x0f {
			r.failf("an integer is too large")
			return 0
		}
		v |= uint32(b&0x7f) << shift
		if b < 0x80 {
			return v
		}
	}
}

// signed reads an integer of at most the given number of bits.
func (r *reader) signed(bits int) int64 {
	var v int64
	for shift := 0; shift < bits; shift += 7 {
		b := r.byte()
		v |= int64(b&0x7f) << shift
		if b >= 0x80 {
			continue
		}
		last := int8(b<<1) >> 1
		if left := bits - shift; left < 7 && last>>(left-1) != 0 && last>>(left-1) != -1 {
			break
		}
		if last < 0 {
			v |= -1 << (shift + 7)
		}
		return v
	}
	r.failf("an integer is too large")
	return 0
}

// count reads the length of a vector whose items take at least a byte each.
func (r *reader) count(what string, limit uint32) uint32 {
	switch n := r.u32(); {
	case n > limit:
		r.failf("%d %s, over the limit of %d", n, what, limit)
	case int(n) > len(r.data):
		r.failf("%d %s cannot fit in %d bytes", n, what, len(r.data))
	default:
		return n
	}
	return 0
}

// index reads an index into a space of n items.
func (r *reader) index(what string, n int) (uint32, bool) {
	i := r.u32()
	if uint64(i) >= uint64(n) {
		r.failf("%s %d does not exist", what, i)
	}
	return i, r.err == nil
}

func (r *reader) name() string {
	b := r.bytes(r.u32())
	if !utf8.Valid(b) {
		r.failf("a name is not UTF-8")
	}
	return string(b)
}

func isValueType(t byte) bool {
	return t >= typeV128 && t <= typeI32 || t == typeFuncref || t == typeExternref
}

func (r *reader) valueType() {
	if t := r.byte(); !isValueType(t) {
		r.refuse(featureOfType(t), "value type %#x", t)
	}
}

func (r *reader) referenceType() byte {
	t := r.byte()
	if t != typeFuncref && t != typeExternref {
		r.refuse(featureOfType(t), "reference type %#x", t)
	}
	return t
}

// heapType reads the operand of ref.null. One that is not negative is the index of a type.
func (r *reader) heapType() {
	if len(r.data) > 0 && r.data[0]&0xc0 != 0x40 {
		r.fail(TypedReferences)
	}
	r.referenceType()
}

// limits reads the size of a table or memory; most is ^0 if it has no maximum.
func (r *reader) limits() (least, most uint32) {
	flags := r.byte()
	if flags > 1 {
		r.refuse(featureOfLimits(flags), "a memory or table with the flags %#x", flags)
	}
	least, most = r.u32(), ^uint32(0)
	if flags == 1 {
		most = r.u32()
	}
	if least > most {
		r.failf("the minimum size %d is above the maximum %d", least, most)
	}
	return least, most
}

func (r *reader) memoryIndex() {
	if r.byte() != 0 {
		r.fail(MultipleMemories)
	}
}

func appendU32(b []byte, v uint32) []byte { return binary.AppendUvarint(b, uint64(v)) }

func appendSigned(b []byte, v int64) []byte {
	for ; v < -64 || v > 63; v >>= 7 {
		b = append(b, byte(v)|0x80)
	}
	return append(b, byte(v)&0x7f)
}

func appendName(b []byte, name string) []byte {
	return append(appendU32(b, uint32(len(name))), name...)
}

// appendSection appends an id and a size, then head and rest as the content.
func appendSection(b []byte, id byte, head, rest []byte) []byte {
	b = appendU32(append(b, id), uint32(len(head)+len(rest)))
	return append(append(b, head...), rest...)
}
