//go:build !unix

package sandbox

// region is memory on the Go heap, which doubles up to the limit.
type region struct {
	data  []byte
	limit int
}

func (r *region) reserve(limit int) error {
	r.limit = limit
	return nil
}

func (r *region) grow(size int) ([]byte, error) {
	if size > len(r.data) {
		grown := make([]byte, max(size, min(2*len(r.data), r.limit)))
		copy(grown, r.data)
		r.data = grown
	}
	return r.data[:size:size], nil
}

func (r *region) free() { *r = region{} }
