package sandbox

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/sandbox/scratch"
)

const (
	// firstFolder is the descriptor of the first granted folder. Opened files follow those.
	firstFolder  = 3
	maxOpenFiles = 64

	flagAppend = 1
	allFlags   = 1<<5 - 1
)

// rights are WASI's: the operations that a descriptor allows.
type rights uint64

const (
	rightDataSync rights = 1 << iota
	rightRead
	rightSeek
	rightSetFlags
	rightSync
	rightTell
	rightWrite
	rightAdvise
	rightAllocate
	rightCreateFolder
	rightCreateFile
	rightLinkSource
	rightLinkTarget
	rightOpen
	rightList
	rightReadLink
	rightRenameSource
	rightRenameTarget
	rightPathStat
	rightPathSetSize
	rightPathSetTimes
	rightStat
	rightSetSize
	rightSetTimes
	rightSymlink
	rightRemoveFolder
	rightUnlink
	rightPoll

	commonRights   = rightDataSync | rightSync | rightSetFlags | rightStat | rightSetTimes
	seekingRights  = rightSeek | rightTell | rightAdvise
	resizingRights = rightAllocate | rightSetSize
	pathRights     = rightCreateFolder | rightCreateFile | rightLinkSource | rightLinkTarget | rightOpen | rightList |
		rightReadLink | rightRenameSource | rightRenameTarget | rightPathStat | rightPathSetSize | rightPathSetTimes |
		rightSymlink | rightRemoveFolder | rightUnlink

	streamRights = commonRights | rightPoll
	folderRights = commonRights | pathRights
	fileRights   = commonRights | rightPoll | seekingRights | rightRead | rightWrite | resizingRights
)

// descriptor is an entry of a guest's table of open files.
type descriptor struct {
	file file
	// possible follows from the file's type and from how it was opened. held is what the guest has not given up of
	// that, and inheriting what it has not given up for the files that it opens through this one.
	possible, held, inheriting rights

	flags   uint16
	offset  int64
	preopen string // the guest's path, if this is a granted folder
}

// openDescriptors gives an instance its standard streams and its granted folders.
func (in *Instance) openDescriptors() {
	in.files = []*descriptor{
		newDescriptor(standardInput{in}, streamRights|rightRead),
		newDescriptor(standardOutput{in}, streamRights|rightWrite),
		newDescriptor(standardError{in}, streamRights|rightWrite),
	}
	grant := func(name string, f file) {
		d := newDescriptor(f, folderRights)
		// A read-only folder passes on the right to write too. Otherwise a C library would quietly open for reading
		// what it was asked to write.
		d.inheriting, d.preopen = folderRights|fileRights, name
		in.files = append(in.files, d)
	}
	for i, granted := range in.grants.Folders {
		grant(granted.Name, &hostFolder{in: in, grant: &in.grants.Folders[i], path: "."})
	}
	if granted := in.grants.Scratch; granted.Size > 0 {
		in.scratchFS = scratch.New(granted.Size, in.timeOfDay)
		grant(granted.Name, holdScratchFile(in.scratchFS.Root()))
	}
	in.maxFiles = len(in.files) + maxOpenFiles
}

func newDescriptor(f file, possible rights) *descriptor {
	return &descriptor{file: f, possible: possible, held: possible}
}

func (in *Instance) closeDescriptors() {
	for _, d := range in.files {
		if d != nil {
			d.file.close()
		}
	}
}

// descriptor gives an open descriptor that has the rights needed.
func (in *Instance) descriptor(fd uint32, needed rights) (*descriptor, int64) {
	if uint64(fd) >= uint64(len(in.files)) || in.files[fd] == nil {
		return nil, errnoBadFile
	}
	return in.files[fd], in.files[fd].check(needed)
}

func (d *descriptor) isFolder() bool { return d.possible&pathRights != 0 }

// check gives POSIX's error for an operation that the descriptor never allowed, and WASI's for one that was given up.
func (d *descriptor) check(needed rights) int64 {
	impossible := needed &^ d.possible
	switch {
	case needed&^d.held == 0:
		return errnoSuccess
	case impossible == 0:
		return errnoNotCapable
	case impossible&pathRights != 0:
		return errnoNotDir
	case d.isFolder() && impossible&(rightWrite|resizingRights) == 0:
		return errnoIsDir
	case !d.isFolder() && impossible&seekingRights != 0:
		return errnoIllegalSeek
	}
	return errnoBadFile
}

// onDescriptor makes a function whose first argument is a descriptor with those rights.
func onDescriptor(needed rights, run func(*Instance, *descriptor, arguments) int64) handler {
	return func(in *Instance, a arguments) int64 {
		d, errno := in.descriptor(a.u32(0), needed)
		if errno != errnoSuccess {
			return errno
		}
		return run(in, d, a)
	}
}

// freeDescriptor gives the lowest number that an opened file can take, if there is one.
func (in *Instance) freeDescriptor() (fd int, found bool) {
	if i := slices.Index(in.files[firstFolder:], nil); i >= 0 {
		return firstFolder + i, true
	}
	if len(in.files) == in.maxFiles {
		return 0, false
	}
	in.files = append(in.files, nil)
	return len(in.files) - 1, true
}

func (in *Instance) fdClose(d *descriptor, a arguments) int64 {
	d.file.close()
	in.files[a.u32(0)] = nil
	return errnoSuccess
}

func (in *Instance) fdRenumber(d *descriptor, a arguments) int64 {
	replaced, errno := in.descriptor(a.u32(1), 0)
	if errno != errnoSuccess || replaced == d {
		return errno
	}
	replaced.file.close()
	in.files[a.u32(0)], in.files[a.u32(1)] = nil, d
	return errnoSuccess
}

func (in *Instance) fdDescribe(d *descriptor, a arguments) int64 {
	record := in.span(a.u32(1), 24)
	clear(record)
	record[0] = d.file.fileType()
	le.PutUint16(record[2:], d.flags)
	le.PutUint64(record[8:], uint64(d.held))
	le.PutUint64(record[16:], uint64(d.inheriting))
	return errnoSuccess
}

// fdSetFlags keeps all flags for fd_fdstat_get. Only append has an effect, since nothing blocks or is buffered.
func (in *Instance) fdSetFlags(d *descriptor, a arguments) int64 {
	if a.u32(1)&^allFlags != 0 {
		return errnoInvalid
	}
	d.flags = uint16(a.u32(1))
	return errnoSuccess
}

func (in *Instance) fdSetRights(d *descriptor, a arguments) int64 {
	held, inheriting := rights(a[1]), rights(a[2])
	if held&^d.held != 0 || inheriting&^d.inheriting != 0 {
		return errnoNotCapable
	}
	if held&rightSeek != 0 {
		held |= rightTell
	}
	d.held, d.inheriting = held, inheriting
	return errnoSuccess
}

func (in *Instance) prestat(d *descriptor, a arguments) int64 {
	if d.preopen == "" {
		return errnoBadFile
	}
	le.PutUint64(in.span(a.u32(1), 8), uint64(len(d.preopen))<<32) // after the tag 0, for a folder
	return errnoSuccess
}

func (in *Instance) prestatName(d *descriptor, a arguments) int64 {
	buffer := in.bytes(a, 1)
	if d.preopen == "" {
		return errnoBadFile
	}
	if len(buffer) < len(d.preopen) {
		return errnoNameTooLong
	}
	copy(buffer, d.preopen)
	return errnoSuccess
}
