//go:build !linux

package store

// releasePages leaves mapped pages to the system, as only Linux says where they are.
func (b *Badger) releasePages() error { return nil }

func residentFiles() int64 { return 0 }
