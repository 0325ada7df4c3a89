package sandbox

import (
	"bytes"
	"iter"
)

const (
	maxPathSize = 4096
	// followLinks is the one flag of a lookup.
	followLinks = 1
)

// folder is a file in which paths can be resolved. A path is relative, not empty, and can't leave the folder's grant.
type folder interface {
	file
	open(path string, how openOptions) (file, int64)
	statPath(path string, follow bool) (fileStat, int64)
	readLink(path string) (string, int64)
	// list gives the entries from a cookie on. It begins with "." and ".." at 0.
	list(cookie uint64) (iter.Seq[folderEntry], int64)
}

type openOptions struct {
	follow, create, onlyFolder, exclusive, truncate, write bool
}

// check gives the error of opening a file of that type, if the type alone decides.
func (how openOptions) check(fileType byte) int64 {
	switch {
	case how.onlyFolder && fileType != typeFolder:
		return errnoNotDir
	case fileType == typeLink:
		return errnoLoop
	case fileType == typeFolder && (how.create || how.truncate || how.write):
		return errnoIsDir
	}
	return errnoSuccess
}

type folderEntry struct {
	name     string
	inode    uint64
	fileType byte
	next     uint64 // the cookie of the entries that follow
}

// place is a path, and the folder that it is relative to.
type place struct {
	base *descriptor
	path string
}

func (p place) folder() folder { return p.base.file.(folder) }

// place reads a descriptor from argument fd, and a path from two arguments that start at path.
func (in *Instance) place(a arguments, fd, path int, needed rights) (place, int64) {
	base, errno := in.descriptor(a.u32(fd), needed)
	if errno != errnoSuccess {
		return place{}, errno
	}
	switch name := in.bytes(a, path); {
	case len(name) == 0:
		return place{}, errnoNoEntry
	case len(name) > maxPathSize:
		return place{}, errnoNameTooLong
	case bytes.IndexByte(name, 0) >= 0:
		return place{}, errnoInvalid
	case name[0] == '/':
		return place{}, errnoNotPermitted
	default:
		return place{base, string(name)}, errnoSuccess
	}
}

// onPath makes a function whose first argument is a folder with those rights, and whose path starts at that argument.
func onPath(path int, needed rights, run func(*Instance, place, arguments) int64) handler {
	return func(in *Instance, a arguments) int64 {
		at, errno := in.place(a, 0, path, needed)
		if errno != errnoSuccess {
			return errno
		}
		return run(in, at, a)
	}
}

// pathOpen takes from the rights that are asked for only whether to read and to write, and gives all that go with
// those. The most used runtimes do the same, so programs don't ask for every right that they need.
func (in *Instance) pathOpen(at place, a arguments) int64 {
	const create, onlyFolder, exclusive, truncate, allOpenFlags = 1, 2, 4, 8, 15
	openFlags, asked, flags, result := a.u32(4), rights(a[5]), a.u32(7), in.span(a.u32(8), 4)
	how := openOptions{
		follow: a.u32(1)&followLinks != 0, create: openFlags&create != 0, onlyFolder: openFlags&onlyFolder != 0,
		exclusive: openFlags&exclusive != 0, truncate: openFlags&truncate != 0,
		// With onlyFolder, the right to write is one that does not apply, and is left out.
		write: asked&rightWrite != 0 && openFlags&onlyFolder == 0,
	}
	if openFlags&^allOpenFlags != 0 || flags&^allFlags != 0 || how.create && how.onlyFolder {
		return errnoInvalid
	}
	if how.create && at.base.held&rightCreateFile == 0 || how.truncate && at.base.held&rightPathSetSize == 0 ||
		asked&(rightRead|rightWrite)&^at.base.inheriting != 0 {
		return errnoNotCapable
	}
	fd, found := in.freeDescriptor()
	if !found {
		return errnoTooManyFiles
	}
	opened, errno := at.folder().open(at.path, how)
	if errno != errnoSuccess {
		return errno
	}
	d := &descriptor{file: opened, possible: fileRights, flags: uint16(flags)}
	switch {
	case opened.fileType() == typeFolder:
		d.possible, d.inheriting = folderRights, at.base.inheriting
	case !how.write:
		d.possible &^= rightWrite | resizingRights
	case asked&rightRead == 0:
		d.possible &^= rightRead
	}
	d.held = d.possible & at.base.inheriting
	in.files[fd] = d
	le.PutUint32(result, uint32(fd))
	return errnoSuccess
}

func (in *Instance) pathStat(at place, a arguments) int64 {
	stat, errno := at.folder().statPath(at.path, a.u32(1)&followLinks != 0)
	if errno == errnoSuccess {
		stat.put(in.span(a.u32(4), fileStatSize))
	}
	return errno
}

func (in *Instance) pathReadLink(at place, a arguments) int64 {
	target, errno := at.folder().readLink(at.path)
	if errno == errnoSuccess {
		le.PutUint32(in.span(a.u32(5), 4), uint32(copy(in.bytes(a, 3), target)))
	}
	return errno
}

// fdList fills the buffer. The last entry may be cut short, which tells the guest that there are more.
func (in *Instance) fdList(d *descriptor, a arguments) int64 {
	entries, errno := d.file.(folder).list(a[3])
	if errno != errnoSuccess {
		return errno
	}
	buffer, used := in.bytes(a, 1), 0
	var record []byte
	for e := range entries {
		record = le.AppendUint64(record[:0], e.next)
		record = le.AppendUint64(record, e.inode)
		record = le.AppendUint32(record, uint32(len(e.name)))
		record = le.AppendUint32(record, uint32(e.fileType))
		record = append(record, e.name...)
		used += copy(buffer[used:], record)
		if used == len(buffer) {
			break
		}
	}
	le.PutUint32(in.span(a.u32(4), 4), uint32(used))
	return errnoSuccess
}

// refuseNewEntry gives the error for making something at a place that can't take it. As on Linux, the fact that
// it exists comes first, since programs that make a folder and its parents go on after that error alone.
func refuseNewEntry(at place) int64 {
	_, errno := at.folder().statPath(at.path, false)
	_, isScratch := at.base.file.(scratchFile)
	switch {
	case errno == errnoSuccess:
		return errnoExists
	case errno != errnoNoEntry:
		return errno
	case isScratch:
		return errnoNotSupported // it has no links
	}
	return errnoReadOnlyFS
}

func (in *Instance) pathCreateFolder(at place, _ arguments) int64 {
	if base, isScratch := at.base.file.(scratchFile); isScratch {
		return errnoOf(base.Mkdir(at.path))
	}
	return refuseNewEntry(at)
}

func (in *Instance) pathRemoveFolder(at place, _ arguments) int64 {
	if base, isScratch := at.base.file.(scratchFile); isScratch {
		return errnoOf(base.Rmdir(at.path))
	}
	return errnoReadOnlyFS
}

func (in *Instance) pathUnlink(at place, _ arguments) int64 {
	if base, isScratch := at.base.file.(scratchFile); isScratch {
		return errnoOf(base.Unlink(at.path))
	}
	return errnoReadOnlyFS
}

func (in *Instance) pathRename(from place, a arguments) int64 {
	to, errno := in.place(a, 3, 4, rightRenameTarget)
	if errno != errnoSuccess {
		return errno
	}
	source, fromScratch := from.base.file.(scratchFile)
	target, toScratch := to.base.file.(scratchFile)
	switch {
	case fromScratch && toScratch:
		return errnoOf(source.Rename(from.path, target.Node, to.path))
	case fromScratch || toScratch:
		return errnoCrossDevice
	}
	return errnoReadOnlyFS
}

func (in *Instance) pathSetTimes(at place, a arguments) int64 {
	base, isScratch := at.base.file.(scratchFile)
	if !isScratch {
		_, errno := at.folder().statPath(at.path, a.u32(1)&followLinks != 0)
		if errno != errnoSuccess {
			return errno
		}
		return errnoReadOnlyFS
	}
	node, err := base.Lookup(at.path)
	if err != nil {
		return errnoOf(err)
	}
	return in.setTimes(node, a[4:])
}

func (in *Instance) pathLink(from place, a arguments) int64 {
	to, errno := in.place(a, 4, 5, rightLinkTarget)
	if errno != errnoSuccess {
		return errno
	}
	if _, errno := from.folder().statPath(from.path, a.u32(1)&followLinks != 0); errno != errnoSuccess {
		return errno
	}
	return refuseNewEntry(to)
}

func (in *Instance) pathSymlink(a arguments) int64 {
	at, errno := in.place(a, 2, 3, rightSymlink)
	if errno != errnoSuccess {
		return errno
	}
	return refuseNewEntry(at)
}
