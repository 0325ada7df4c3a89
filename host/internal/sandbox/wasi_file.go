package sandbox

import (
	"errors"
	"io"
	"math"
)

// WASI's types of file. It has none for a pipe.
const typeUnknown, typeDevice, typeFolder, typeFile, typeLink = 0, 2, 3, 4, 7

// The device numbers. Inode numbers differ between devices too, for programs that compare those alone.
const deviceStreams, deviceHost, deviceScratch = 1, 2, 3

// transferChunk is how much is read or written between two looks at the clock.
const transferChunk = 1 << 20

// file is what a descriptor refers to. A descriptor's rights tell what else it is: with the right to read it is an
// io.ReaderAt, to write an io.WriterAt, to resize a scratchFile, and to use paths a folder. Streams ignore offsets.
type file interface {
	fileType() byte
	stat() (fileStat, int64)
	close()
}

// fileStat is WASI's filestat. Its times are Unix nanoseconds.
type fileStat struct {
	device, inode, links        uint64
	fileType                    byte
	size                        int64
	accessed, modified, changed int64
}

const fileStatSize = 64

func (s fileStat) put(record []byte) {
	fields := [...]uint64{
		s.device, s.inode, uint64(s.fileType), s.links,
		uint64(s.size), uint64(s.accessed), uint64(s.modified), uint64(s.changed),
	}
	for i, field := range fields {
		le.PutUint64(record[8*i:], field)
	}
}

func (in *Instance) fdStat(d *descriptor, a arguments) int64 {
	stat, errno := d.file.stat()
	if errno == errnoSuccess {
		stat.put(in.span(a.u32(1), fileStatSize))
	}
	return errno
}

// transfer reads or writes the buffers that arguments 1 and 2 list, from offset on, and stores the number of
// bytes in result. As in POSIX, an error is reported only if no byte was transferred.
func (in *Instance) transfer(
	a arguments, result uint32, offset int64, move func([]byte, int64) (int, error),
) (total, errno int64) {
	if a.u32(2) > maxVector || offset < 0 {
		return 0, errnoInvalid
	}
	count := in.span(result, 4)
	var err error
	var sinceTick int
	for vector := in.span(a.u32(1), 8*uint64(a.u32(2))); len(vector) > 0 && err == nil; vector = vector[8:] {
		buffer := in.span(le.Uint32(vector), uint64(le.Uint32(vector[4:])))
		// Buffers may overlap, so their sum can be more than the guest's result, or an offset, can hold.
		buffer = buffer[:min(int64(len(buffer)), math.MaxInt32-total, math.MaxInt64-offset-total)]
		for len(buffer) > 0 && err == nil {
			var n int
			n, err = move(buffer[:min(len(buffer), transferChunk)], offset+total)
			buffer = buffer[n:]
			total += int64(n)
			sinceTick += n
			if sinceTick >= transferChunk {
				sinceTick = 0
				in.tick()
			}
		}
	}
	if total == 0 && err != nil && !errors.Is(err, io.EOF) {
		return 0, errnoOf(err)
	}
	le.PutUint32(count, uint32(total))
	return total, errnoSuccess
}

func (in *Instance) fdRead(d *descriptor, a arguments) int64 {
	total, errno := in.transfer(a, a.u32(3), d.offset, d.file.(io.ReaderAt).ReadAt)
	d.offset += total
	return errno
}

func (in *Instance) fdReadAt(d *descriptor, a arguments) int64 {
	_, errno := in.transfer(a, a.u32(4), int64(a[3]), d.file.(io.ReaderAt).ReadAt)
	return errno
}

func (in *Instance) fdWrite(d *descriptor, a arguments) int64 {
	offset := d.offset
	if f, isScratch := d.file.(scratchFile); isScratch && d.flags&flagAppend != 0 {
		offset = f.Size()
	}
	if offset == math.MaxInt64 {
		return errnoFileTooBig
	}
	total, errno := in.transfer(a, a.u32(3), offset, d.file.(io.WriterAt).WriteAt)
	if total > 0 {
		d.offset = offset + total
	}
	return errno
}

func (in *Instance) fdWriteAt(d *descriptor, a arguments) int64 {
	if a[3] == math.MaxInt64 {
		return errnoFileTooBig
	}
	_, errno := in.transfer(a, a.u32(4), int64(a[3]), d.file.(io.WriterAt).WriteAt)
	return errno
}

func (in *Instance) fdSeek(d *descriptor, a arguments) int64 {
	const fromStart, fromCurrent, fromEnd = 0, 1, 2
	delta, whence, result := int64(a[1]), a.u32(2), in.span(a.u32(3), 8)
	if onlyTells := delta == 0 && whence == fromCurrent; !onlyTells && d.held&rightSeek == 0 {
		return errnoNotCapable
	}
	var base int64
	switch whence {
	case fromStart:
	case fromCurrent:
		base = d.offset
	case fromEnd:
		stat, errno := d.file.stat()
		if errno != errnoSuccess {
			return errno
		}
		base = stat.size
	default:
		return errnoInvalid
	}
	if base+delta < 0 { // also after an overflow
		return errnoInvalid
	}
	d.offset = base + delta
	le.PutUint64(result, uint64(d.offset))
	return errnoSuccess
}

func (in *Instance) fdTell(d *descriptor, a arguments) int64 {
	le.PutUint64(in.span(a.u32(1), 8), uint64(d.offset))
	return errnoSuccess
}

func (in *Instance) fdAdvise(_ *descriptor, a arguments) int64 {
	const lastAdvice = 5
	if int64(a[1]) < 0 || int64(a[2]) < 0 || a.u32(3) > lastAdvice {
		return errnoInvalid
	}
	return errnoSuccess
}

func (in *Instance) fdAllocate(d *descriptor, a arguments) int64 {
	f, offset, length := d.file.(scratchFile), int64(a[1]), int64(a[2])
	switch {
	case offset < 0 || length <= 0:
		return errnoInvalid
	case length > math.MaxInt64-offset:
		return errnoFileTooBig
	case offset+length <= f.Size():
		return errnoSuccess
	}
	return errnoOf(f.Truncate(offset + length))
}

func (in *Instance) fdSetSize(d *descriptor, a arguments) int64 {
	return errnoOf(d.file.(scratchFile).Truncate(int64(a[1])))
}

func (in *Instance) fdSetTimes(d *descriptor, a arguments) int64 {
	if f, isScratch := d.file.(scratchFile); isScratch {
		return in.setTimes(f.Node, a[1:])
	}
	return errnoReadOnlyFS
}
