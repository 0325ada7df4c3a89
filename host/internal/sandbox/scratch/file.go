package scratch

import (
	"io"
	"slices"
	"syscall"
)

// block is a part of a file. A nil one reads as zeros and is counted all the same, so a write within a file's
// size never fails. The bytes of the last block that lie past the size are zero.
type block [BlockSize]byte

// Size gives a file's length, and 0 for a folder.
func (n *Node) Size() int64 { return n.size }

// Truncate sets a file's length.
func (n *Node) Truncate(size int64) error {
	if size < 0 {
		return syscall.EINVAL
	}
	if size > n.room() {
		return syscall.ENOSPC
	}
	n.resize(size)
	n.touch()
	return nil
}

// room gives the length to which the file can grow.
func (n *Node) room() int64 {
	return (int64(len(n.blocks)) + (n.fs.limit-n.fs.used)/BlockSize) * BlockSize
}

func (n *Node) resize(size int64) {
	count := int((size + BlockSize - 1) / BlockSize)
	n.fs.used += int64(count-len(n.blocks)) * BlockSize
	if count < len(n.blocks) {
		n.blocks = shrunk(slices.Delete(n.blocks, count, len(n.blocks)))
	} else {
		n.blocks = append(n.blocks, make([]*block, count-len(n.blocks))...)
	}
	if end := size % BlockSize; size < n.size && end > 0 && n.blocks[count-1] != nil {
		clear(n.blocks[count-1][end:])
	}
	n.size = size
}

// ReadAt implements io.ReaderAt for a file.
func (n *Node) ReadAt(buffer []byte, offset int64) (count int, err error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	for count < len(buffer) {
		at := offset + int64(count)
		if at >= n.size {
			return count, io.EOF
		}
		start := at % BlockSize
		part := buffer[count:][:min(int64(len(buffer)-count), BlockSize-start, n.size-at)]
		if b := n.blocks[at/BlockSize]; b != nil {
			copy(part, b[start:])
		} else {
			clear(part)
		}
		count += len(part)
	}
	return count, nil
}

// WriteAt implements io.WriterAt for a file. If the FS becomes full, it writes what fits and gives ENOSPC.
func (n *Node) WriteAt(data []byte, offset int64) (count int, err error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	if fits := max(n.room()-offset, 0); int64(len(data)) > fits {
		data, err = data[:fits], syscall.ENOSPC
	}
	if len(data) == 0 {
		return 0, err
	}
	n.resize(max(n.size, offset+int64(len(data))))
	for count < len(data) {
		at := offset + int64(count)
		i := at / BlockSize
		if n.blocks[i] == nil {
			n.blocks[i] = new(block)
		}
		count += copy(n.blocks[i][at%BlockSize:], data[count:])
	}
	n.touch()
	return count, err
}
