package meter

import (
	"cmp"
	"slices"
)

const (
	active, passive, activeWithMemory = 0, 1, 2
	// Segments this close become one, while the zeros between them stay within maxPadding in all.
	maxGap, maxPadding = 4 << 10, 16 << 20
)

// Segment is bytes that a new memory starts with.
type Segment struct {
	At   int64
	Data []byte
}

// WithoutData gives Wasm for a host that puts Data into memory itself.
func (m *Module) WithoutData() []byte {
	return slices.Concat(m.Wasm[:m.dataStart], m.Wasm[m.dataEnd:])
}

func (w *rewriter) readDataCount(r *reader) { w.out[sectionDataCount] = &vector{count: r.u32()} }

func (w *rewriter) readData(r *reader) {
	w.keep(r, sectionData, "data segments", maxSegments, func() {
		switch form := r.u32(); form {
		case activeWithMemory:
			r.u32()
			fallthrough
		case active:
			// An offset is an i32, so a valid one has no function index to shift.
			w.constant(nil, r)
		case passive:
		default:
			r.failf("segment form %d is %w", form, errNotWasm2)
		}
		r.bytes(r.u32())
	})
	if count := w.out[sectionDataCount]; r.err != nil || w.namesSegments || count != nil && count.count != w.out[sectionData].count {
		return
	}
	if w.Data = joinSegments(w.out[sectionData], int64(w.MinPages)<<16); w.Data != nil {
		w.out[sectionData], w.out[sectionDataCount] = nil, nil
		for _, s := range w.Data {
			w.add(sectionData, append(appendU32(append(appendSigned([]byte{active, opI32Const}, s.At), opEnd), uint32(len(s.Data))), s.Data...)...)
		}
	}
}

// joinSegments undoes Go's splitting of its data at each run of zeros, into tens of
// thousands of segments, which would take half of an instance's start. It gives nil unless
// all of a section is placed, without overlap, within the memory, where a gap holds zeros anyway.
func joinSegments(section *vector, memory int64) (joined []Segment) {
	r, segments := reader{data: section.items}, make([]Segment, section.count)
	for i := range segments {
		if r.u32() != active || r.byte() != opI32Const {
			return nil
		}
		segments[i].At, _ = r.signed(32), r.byte()
		segments[i].Data = r.bytes(r.u32())
	}
	slices.SortFunc(segments, func(a, b Segment) int { return cmp.Compare(a.At, b.At) })
	var end, padding int64
	for _, s := range segments {
		gap := s.At - end
		switch end = s.At + int64(len(s.Data)); {
		case gap < 0 || end > memory:
			return nil
		case joined == nil || gap > maxGap || padding+gap > maxPadding:
			joined = append(joined, s) // which has no spare capacity, so the module is not written to
		default:
			last := &joined[len(joined)-1]
			padding, last.Data = padding+gap, append(append(last.Data, make([]byte, gap)...), s.Data...)
		}
	}
	return joined
}
