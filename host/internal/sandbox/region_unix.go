//go:build unix

package sandbox

import "golang.org/x/sys/unix"

// region is address space reserved up to the memory limit. Growing never
// copies, untouched pages cost nothing, and freeing does not wait for the collector.
type region struct {
	mapped []byte
	usable int
}

func (r *region) reserve(limit int) (err error) {
	r.mapped, err = unix.Mmap(-1, 0, limit, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	return err
}

func (r *region) grow(size int) ([]byte, error) {
	if size > r.usable {
		if err := unix.Mprotect(r.mapped[r.usable:size], unix.PROT_READ|unix.PROT_WRITE); err != nil {
			return nil, err
		}
		r.usable = size
	}
	return r.mapped[:size:size], nil
}

func (r *region) free() {
	if r.mapped != nil {
		_ = unix.Munmap(r.mapped) // it fails only for a range that is not mapped
	}
	*r = region{}
}
