package sandbox

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"path"
	"slices"
	"syscall"

	"github.com/cespare/xxhash/v2"
)

const (
	errnoAccess, errnoIO, errnoIsDir, errnoTooManyFiles          = 2, 29, 31, 33
	errnoNameTooLong, errnoNoEntry, errnoNotDir, errnoReadOnlyFS = 37, 44, 54, 69

	typeDevice, typeFolder, typeFile, typeLink = 2, 3, 4, 7

	// firstFolder is the descriptor of the first granted folder. Opened files follow those.
	firstFolder  = 3
	maxOpenFiles = 64
	maxPathSize  = 4096
	// maxFolderEntries bounds the listing that an open folder holds.
	maxFolderEntries = 100_000
	// maxRead bounds one read, between two looks at the clock.
	maxRead = 1 << 20
)

// descriptor is a granted folder, or something that was opened in one.
type descriptor struct {
	folder  *Folder
	path    string   // within folder
	file    *os.File // nil for a folder
	offset  int64
	entries []fs.DirEntry // of a folder that is being listed
}

func (in *Instance) grantFolders() {
	for i := range in.grants.Folders {
		in.files = append(in.files, &descriptor{folder: &in.grants.Folders[i], path: "."})
	}
}

func (d *descriptor) close() {
	if d != nil && d.file != nil {
		_ = d.file.Close() // it was only read
		d.folder.Release()
	}
}

// openFile opens the file that a descriptor names, within its pool's share of open files.
func (d *descriptor) openFile() (errno int64) {
	if err := d.folder.Reserve(); err != nil {
		return errnoOf(err)
	}
	d.file, errno = within(d, d.path, openForReading)
	if errno != errnoSuccess {
		d.folder.Release()
	}
	return errno
}

func (in *Instance) descriptor(fd uint32) *descriptor {
	if fd < firstFolder || uint64(fd-firstFolder) >= uint64(len(in.files)) {
		return nil
	}
	return in.files[fd-firstFolder]
}

// onFile makes a function whose first argument is a file or a folder.
func onFile(run func(*Instance, *descriptor, arguments) int64) handler {
	return func(in *Instance, a arguments) int64 {
		if d := in.descriptor(a.u32(0)); d != nil {
			return run(in, d, a)
		}
		return errnoBadFile
	}
}

// refuseChange makes a function that would change the folder whose descriptor is argument i.
func refuseChange(i int) handler {
	return func(in *Instance, a arguments) int64 {
		if in.descriptor(a.u32(i)) != nil {
			return errnoReadOnlyFS
		}
		return errnoBadFile
	}
}

func errnoOf(err error) int64 {
	switch {
	case err == nil:
		return errnoSuccess
	case errors.Is(err, fs.ErrNotExist):
		return errnoNoEntry
	case errors.Is(err, syscall.ENOTDIR):
		return errnoNotDir
	case errors.Is(err, syscall.EMFILE):
		return errnoTooManyFiles
	default: // which includes every path that leads out of the folder
		return errnoAccess
	}
}

// within runs an operation of os.Root, which lets no path or link escape.
func within[T any](d *descriptor, name string, operation func(*os.Root, string) (T, error)) (result T, errno int64) {
	root, err := d.folder.Open()
	if err == nil {
		defer root.Close()
		result, err = operation(root, name)
	}
	return result, errnoOf(err)
}

// openForReading does not wait for the other end of a named pipe.
func openForReading(root *os.Root, name string) (*os.File, error) {
	return root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
}

// resolve gives the path that arguments i and i+1 name.
func (in *Instance) resolve(d *descriptor, a arguments, i int) (string, int64) {
	switch name := in.bytes(a, i); {
	case d.file != nil:
		return "", errnoNotDir
	case len(d.path)+len(name) > maxPathSize:
		return "", errnoNameTooLong
	default:
		return path.Join(d.path, string(name)), errnoSuccess
	}
}

func (in *Instance) folderName(d *descriptor, a arguments) (string, bool) {
	return d.folder.Name, int(a.u32(0)-firstFolder) < len(in.grants.Folders)
}

func (in *Instance) prestat(d *descriptor, a arguments) int64 {
	name, granted := in.folderName(d, a)
	if !granted {
		return errnoBadFile
	}
	le.PutUint64(in.span(a.u32(1), 8), uint64(len(name))<<32)
	return errnoSuccess
}

func (in *Instance) prestatName(d *descriptor, a arguments) int64 {
	name, granted := in.folderName(d, a)
	if !granted {
		return errnoBadFile
	}
	copy(in.bytes(a, 1), name)
	return errnoSuccess
}

func (in *Instance) pathOpen(d *descriptor, a arguments) int64 {
	const create, onlyFolder, truncate, rightToWrite = 1, 2, 8, 1 << 6
	name, errno := in.resolve(d, a, 2)
	result := in.span(a.u32(8), 4)
	slot := len(in.grants.Folders) + slices.Index(append(slices.Clip(in.files[len(in.grants.Folders):]), nil), nil)
	switch {
	case errno != errnoSuccess:
		return errno
	case a.u32(4)&(create|truncate) != 0 || a[5]&rightToWrite != 0 && a.u32(4)&onlyFolder == 0:
		return errnoReadOnlyFS
	case slot >= len(in.grants.Folders)+maxOpenFiles:
		return errnoTooManyFiles
	}
	info, errno := within(d, name, (*os.Root).Stat)
	opened := &descriptor{folder: d.folder, path: name}
	switch {
	case errno != errnoSuccess || info.IsDir():
	case a.u32(4)&onlyFolder != 0:
		errno = errnoNotDir
	case !info.Mode().IsRegular():
		errno = errnoAccess
	default:
		errno = opened.openFile()
	}
	if errno == errnoSuccess {
		if slot == len(in.files) {
			in.files = append(in.files, nil)
		}
		in.files[slot] = opened
		le.PutUint32(result, uint32(firstFolder+slot))
	}
	return errno
}

func (in *Instance) fileClose(d *descriptor, a arguments) int64 {
	d.close()
	in.files[a.u32(0)-firstFolder] = nil
	return errnoSuccess
}

// readVector fills the buffers that arguments 1 and 2 list, and puts the count at argument i.
func (in *Instance) readVector(a arguments, i int, source io.ReaderAt, offset *int64) int64 {
	if a.u32(2) > maxVector {
		return errnoInvalid
	}
	total := 0
	for vector := in.span(a.u32(1), 8*uint64(a.u32(2))); len(vector) > 0 && total < maxRead; vector = vector[8:] {
		buffer := in.span(le.Uint32(vector), uint64(le.Uint32(vector[4:])))
		n, err := source.ReadAt(buffer[:min(len(buffer), maxRead-total)], *offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return errnoIO
		}
		total, *offset = total+n, *offset+int64(n)
	}
	le.PutUint32(in.span(a.u32(i), 4), uint32(total))
	return errnoSuccess
}

func (in *Instance) fileRead(d *descriptor, a arguments) int64 {
	if d.file == nil {
		return errnoIsDir
	}
	return in.readVector(a, 3, d.file, &d.offset)
}

func (in *Instance) fileReadAt(d *descriptor, a arguments) int64 {
	if d.file == nil {
		return errnoIsDir
	}
	return in.readVector(a, 4, d.file, new(int64(a[3])))
}

func (in *Instance) fileSeek(d *descriptor, a arguments) int64 {
	info, errno := d.stat()
	if errno != errnoSuccess {
		return errno
	}
	bases := []int64{0, d.offset, info.Size()}
	if a.u32(2) >= uint32(len(bases)) || bases[a.u32(2)]+int64(a[1]) < 0 {
		return errnoInvalid
	}
	d.offset = bases[a.u32(2)] + int64(a[1])
	le.PutUint64(in.span(a.u32(3), 8), uint64(d.offset))
	return errnoSuccess
}

func (in *Instance) fileTell(d *descriptor, a arguments) int64 {
	le.PutUint64(in.span(a.u32(1), 8), uint64(d.offset))
	return errnoSuccess
}

func (in *Instance) fileFlags(d *descriptor, a arguments) int64 {
	record := in.span(a.u32(1), 24)
	clear(record)
	if record[0] = typeFile; d.file == nil {
		record[0] = typeFolder
	}
	// All rights, since a C library would otherwise quietly open for reading what it was asked to write.
	le.PutUint64(record[8:], math.MaxUint32>>2)
	le.PutUint64(record[16:], math.MaxUint32>>2)
	return errnoSuccess
}

func (d *descriptor) stat() (fs.FileInfo, int64) {
	if d.file == nil {
		return within(d, d.path, (*os.Root).Stat)
	}
	info, err := d.file.Stat()
	return info, errnoOf(err)
}

func fileType(mode fs.FileMode) byte {
	return map[fs.FileMode]byte{0: typeFile, fs.ModeDir: typeFolder, fs.ModeSymlink: typeLink}[mode.Type()]
}

// inode is made up, so that it tells nothing of the node's disk.
func inode(name string) uint64 { return xxhash.Sum64String(name) | 1 }

func writeStat(record []byte, name string, info fs.FileInfo) {
	modified := uint64(info.ModTime().UnixNano())
	for i, field := range [...]uint64{0, inode(name), uint64(fileType(info.Mode())), 1, uint64(info.Size()), modified, modified, modified} {
		le.PutUint64(record[8*i:], field)
	}
}

func (in *Instance) fileStat(d *descriptor, a arguments) int64 {
	info, errno := d.stat()
	if errno == errnoSuccess {
		writeStat(in.span(a.u32(1), 64), d.path, info)
	}
	return errno
}

func (in *Instance) pathStat(d *descriptor, a arguments) int64 {
	const followLinks = 1
	name, errno := in.resolve(d, a, 2)
	if errno != errnoSuccess {
		return errno
	}
	stat := (*os.Root).Lstat
	if a.u32(1)&followLinks != 0 {
		stat = (*os.Root).Stat
	}
	info, errno := within(d, name, stat)
	if errno == errnoSuccess {
		writeStat(in.span(a.u32(4), 64), name, info)
	}
	return errno
}

func (in *Instance) readLink(d *descriptor, a arguments) int64 {
	name, errno := in.resolve(d, a, 1)
	if errno != errnoSuccess {
		return errno
	}
	if info, errno := within(d, name, (*os.Root).Lstat); errno == errnoSuccess && fileType(info.Mode()) != typeLink {
		return errnoInvalid
	}
	target, errno := within(d, name, (*os.Root).Readlink)
	le.PutUint32(in.span(a.u32(5), 4), uint32(copy(in.bytes(a, 3), target)))
	return errno
}

// readFolder lists from the entry that argument 3 numbers. The last may be cut short,
// which tells the guest that there are more.
func (in *Instance) readFolder(d *descriptor, a arguments) int64 {
	if d.file != nil {
		return errnoNotDir
	}
	if a[3] == 0 || d.entries == nil {
		folder, errno := within(d, d.path, openForReading)
		if errno != errnoSuccess {
			return errno
		}
		defer folder.Close()
		// One listing is kept at a time, as the guest's memory limit does not count it.
		for _, other := range in.files {
			if other != nil {
				other.entries = nil
			}
		}
		entries, err := folder.ReadDir(maxFolderEntries + 1)
		if err != nil && !errors.Is(err, io.EOF) || len(entries) > maxFolderEntries {
			return errnoIO
		}
		d.entries = entries
	}
	buffer, used := in.bytes(a, 1), 0
	for i := a[3]; i < uint64(len(d.entries)) && used < len(buffer); i++ {
		e := d.entries[i]
		record := le.AppendUint64(le.AppendUint64(nil, i+1), inode(path.Join(d.path, e.Name())))
		record = le.AppendUint32(le.AppendUint32(record, uint32(len(e.Name()))), uint32(fileType(e.Type())))
		used += copy(buffer[used:], append(record, e.Name()...))
	}
	le.PutUint32(in.span(a.u32(4), 4), uint32(used))
	return errnoSuccess
}
