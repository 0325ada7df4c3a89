package sandbox

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
)

// Less data is copied faster than it is mapped, and the span bounds what reading its gaps can cost.
const minImage, maxImageSpan = 256 << 10, 128 << 20

// image is a module's data, which its instances share until they write to it. None
// of the guest's code has run on it, so each instance still seeds its own randomness.
type image struct {
	file       *os.File
	start, end int64 // in whole pages of linear memory
}

// newImage gives nil where the engine had better place the data.
func newImage(data []meter.Segment) *image {
	if len(data) == 0 {
		return nil
	}
	last := data[len(data)-1]
	m := &image{start: data[0].At &^ (pageSize - 1), end: (last.At + int64(len(last.Data)) + pageSize - 1) &^ (pageSize - 1)}
	if span := m.end - m.start; span < minImage || span > maxImageSpan {
		return nil
	}
	fd, err := unix.MemfdCreate("meshhost", unix.MFD_CLOEXEC)
	if err != nil {
		return nil
	}
	m.file = os.NewFile(uintptr(fd), "image")
	err = m.file.Truncate(m.end - m.start)
	for i := 0; i < len(data) && err == nil; i++ {
		_, err = m.file.WriteAt(data[i].Data, data[i].At-m.start)
	}
	if err != nil {
		m.close()
		return nil
	}
	return m
}

func (m *image) mapInto(memory []byte) error {
	part := memory[m.start:m.end]
	_, err := unix.MmapPtr(int(m.file.Fd()), 0, unsafe.Pointer(&part[0]), uintptr(len(part)), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_FIXED)
	return err
}

func (m *image) close() { _ = m.file.Close() }
