package sandbox

import (
	"iter"

	"github.com/meshhost/meshhost/host/internal/sandbox/scratch"
)

// scratchFile is an open file or folder of an instance's scratch folder.
type scratchFile struct{ *scratch.Node }

func holdScratchFile(node *scratch.Node) scratchFile {
	node.Hold()
	return scratchFile{node}
}

func (f scratchFile) close() { f.Release() }

func (f scratchFile) fileType() byte {
	if f.IsFolder() {
		return typeFolder
	}
	return typeFile
}

func (f scratchFile) stat() (fileStat, int64) {
	stat := fileStat{
		device: deviceScratch, inode: f.Inode, links: 1, fileType: f.fileType(), size: f.Size(),
		accessed: f.Accessed, modified: f.Modified, changed: f.Changed,
	}
	if f.Removed() {
		stat.links = 0
	}
	return stat, errnoSuccess
}

func (f scratchFile) open(path string, how openOptions) (file, int64) {
	var node *scratch.Node
	var err error
	if how.create {
		node, err = f.Create(path, how.exclusive)
	} else {
		node, err = f.Lookup(path)
	}
	if err != nil {
		return nil, errnoOf(err)
	}
	if errno := how.check(scratchFile{node}.fileType()); errno != errnoSuccess {
		return nil, errno
	}
	if how.truncate {
		if err := node.Truncate(0); err != nil {
			return nil, errnoOf(err)
		}
	}
	return holdScratchFile(node), errnoSuccess
}

func (f scratchFile) statPath(path string, _ bool) (fileStat, int64) {
	node, err := f.Lookup(path)
	if err != nil {
		return fileStat{}, errnoOf(err)
	}
	return scratchFile{node}.stat()
}

func (f scratchFile) readLink(path string) (string, int64) {
	if _, err := f.Lookup(path); err != nil {
		return "", errnoOf(err)
	}
	return "", errnoInvalid // it is no link
}

func (f scratchFile) list(cookie uint64) (iter.Seq[folderEntry], int64) {
	return func(yield func(folderEntry) bool) {
		for e := range f.List(cookie) {
			fileType := scratchFile{e.Node}.fileType()
			if !yield(folderEntry{name: e.Name, inode: e.Node.Inode, fileType: fileType, next: e.Next}) {
				return
			}
		}
	}, errnoSuccess
}

// setTimes takes three arguments: the time of access, the time of modification, and flags that say which to set.
func (in *Instance) setTimes(node *scratch.Node, a arguments) int64 {
	// Each of the two times has two bits of the flags.
	const toGiven, toNow, both = 1, 2, 3
	flags := a.u32(2)
	modes := [...]uint32{flags & both, flags >> 2}
	if modes[0] >= both || modes[1] >= both {
		return errnoInvalid
	}
	now := in.timeOfDay()
	for i, field := range [...]*int64{&node.Accessed, &node.Modified} {
		switch modes[i] {
		case toGiven:
			*field, node.Changed = int64(a[i]), now
		case toNow:
			*field, node.Changed = now, now
		}
	}
	return errnoSuccess
}
