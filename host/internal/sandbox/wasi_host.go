package sandbox

import (
	"cmp"
	"errors"
	"hash/maphash"
	"io"
	"io/fs"
	"iter"
	"os"
	"path"
	"slices"
	"syscall"
)

const (
	// maxFolderEntries bounds the listing that an open folder holds.
	maxFolderEntries = 100_000
	// maxKeptEntries bounds the listings that an instance keeps while it reads another, as its memory limit does
	// not count them. It has room for the largest, with "." and "..".
	maxKeptEntries = maxFolderEntries + 2
	// listingChunk is how many entries are read between two looks at the clock.
	listingChunk = 1000
)

// hostFolder is a granted folder of the node, or one inside it. It holds no descriptor of the node's.
type hostFolder struct {
	in      *Instance
	grant   *Folder
	path    string        // within grant
	entries []folderEntry // while it is being listed
}

// hostFile is a regular file in a hostFolder, open for reading.
type hostFile struct {
	*os.File
	grant *Folder
	path  string // within grant
}

// within runs an operation of os.Root, which lets no path or link escape.
func within[T any](grant *Folder, name string, operation func(*os.Root, string) (T, error)) (result T, errno int64) {
	if len(name) > maxPathSize {
		return result, errnoNameTooLong
	}
	root, err := grant.Open()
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

var inodeSeed = maphash.MakeSeed()

// hostInode hashes what identifies a file on the node, so that its number tells nothing of the node's disks.
func hostInode[T comparable](identity T) uint64 {
	return 1<<62 | maphash.Comparable(inodeSeed, identity)>>2
}

func hostStat(grant *Folder, name string, info fs.FileInfo) fileStat {
	modified := max(info.ModTime().UnixNano(), 0) // WASI has no time before 1970
	stat := fileStat{device: deviceHost, size: info.Size(), accessed: modified, modified: modified, changed: modified}
	stat.inode, stat.links = identify(grant, name, info)
	switch info.Mode().Type() {
	case 0:
		stat.fileType = typeFile
	case fs.ModeDir:
		stat.fileType = typeFolder
	case fs.ModeSymlink:
		stat.fileType = typeLink
	}
	return stat
}

func (f hostFile) fileType() byte { return typeFile }

func (f hostFile) stat() (fileStat, int64) {
	info, err := f.Stat()
	if err != nil {
		return fileStat{}, errnoOf(err)
	}
	return hostStat(f.grant, f.path, info), errnoSuccess
}

func (f hostFile) close() {
	_ = f.Close() // it was only read
	f.grant.Release()
}

func (f *hostFolder) fileType() byte          { return typeFolder }
func (f *hostFolder) stat() (fileStat, int64) { return f.statPath(".", true) }
func (f *hostFolder) close()                  {}

// join does not clean the path, since ".." after a link, a file or a missing name does not cancel that.
func (f *hostFolder) join(name string) string {
	if f.path == "." {
		return name
	}
	return f.path + "/" + name
}

func (f *hostFolder) statPath(name string, follow bool) (fileStat, int64) {
	stat := (*os.Root).Lstat
	if follow {
		stat = (*os.Root).Stat
	}
	info, errno := within(f.grant, f.join(name), stat)
	if errno != errnoSuccess {
		return fileStat{}, errno
	}
	return hostStat(f.grant, f.join(name), info), errnoSuccess
}

func (f *hostFolder) open(name string, how openOptions) (file, int64) {
	if how.create && how.exclusive {
		how.follow = false // a link exists even if its target does not
	}
	stat, errno := f.statPath(name, how.follow)
	switch {
	case errno == errnoNoEntry && how.create:
		return nil, errnoReadOnlyFS
	case errno != errnoSuccess:
		return nil, errno
	case how.create && how.exclusive:
		return nil, errnoExists
	}
	switch errno := how.check(stat.fileType); {
	case errno != errnoSuccess:
		return nil, errno
	case stat.fileType == typeFolder:
		return &hostFolder{in: f.in, grant: f.grant, path: f.shortPath(name, stat.inode)}, errnoSuccess
	case stat.fileType != typeFile:
		return nil, errnoAccess
	case how.write || how.truncate:
		return nil, errnoReadOnlyFS
	}
	return f.openFile(f.join(name))
}

// shortPath gives the cleaned path of a folder if that leads to it too. Otherwise the paths of a guest that
// walks down and up a tree would grow without end.
func (f *hostFolder) shortPath(name string, inode uint64) string {
	full := f.join(name)
	cleaned := path.Clean(full)
	if cleaned == full {
		return full
	}
	info, errno := within(f.grant, cleaned, (*os.Root).Stat)
	if errno == errnoSuccess && hostStat(f.grant, cleaned, info).inode == inode {
		return cleaned
	}
	return full
}

// openFile opens a file within its pool's share of open files.
func (f *hostFolder) openFile(name string) (file, int64) {
	if err := f.grant.Reserve(); err != nil {
		return nil, errnoOf(err)
	}
	opened, errno := within(f.grant, name, openForReading)
	if errno != errnoSuccess {
		f.grant.Release()
		return nil, errno
	}
	return hostFile{File: opened, grant: f.grant, path: name}, errnoSuccess
}

func (f *hostFolder) readLink(name string) (string, int64) {
	stat, errno := f.statPath(name, false)
	if errno != errnoSuccess {
		return "", errno
	}
	if stat.fileType != typeLink {
		return "", errnoInvalid
	}
	return within(f.grant, f.join(name), (*os.Root).Readlink)
}

func (f *hostFolder) list(cookie uint64) (iter.Seq[folderEntry], int64) {
	if cookie == 0 || f.entries == nil {
		f.entries = nil
		f.in.trimListings()
		var errno int64
		f.entries, errno = f.readEntries()
		if errno != errnoSuccess {
			return nil, errno
		}
	}
	return func(yield func(folderEntry) bool) {
		for i := cookie; i < uint64(len(f.entries)); i++ {
			entry := f.entries[i]
			entry.next = i + 1
			if !yield(entry) {
				return
			}
		}
	}, errnoSuccess
}

// trimListings drops the listings that don't fit in maxKeptEntries. The others stay, so that a walk of a tree need
// not read a folder again after each of its children. Later descriptors come first, since in a walk those are
// the nearest ancestors.
func (in *Instance) trimListings() {
	room := maxKeptEntries
	for _, d := range slices.Backward(in.files) {
		if d == nil {
			continue
		}
		open, isHost := d.file.(*hostFolder)
		if !isHost {
			continue
		}
		if len(open.entries) > room {
			open.entries = nil
		}
		room -= len(open.entries)
	}
}

func (f *hostFolder) readEntries() ([]folderEntry, int64) {
	self, errno := f.stat()
	if errno != errnoSuccess {
		return nil, errno
	}
	parent, _ := f.statPath("..", true) // the top of a grant has none, and is its own parent
	entries := []folderEntry{
		{name: ".", inode: self.inode, fileType: typeFolder},
		{name: "..", inode: cmp.Or(parent.inode, self.inode), fileType: typeFolder},
	}
	limit := len(entries) + maxFolderEntries
	opened, errno := within(f.grant, f.path, openForReading)
	if errno != errnoSuccess {
		return nil, errno
	}
	defer opened.Close()
	for len(entries) <= limit {
		f.in.tick()
		chunk, err := opened.ReadDir(listingChunk)
		if errors.Is(err, io.EOF) {
			return entries, errnoSuccess
		}
		if err != nil {
			return nil, errnoOf(err)
		}
		for _, e := range chunk {
			info, err := e.Info()
			if err != nil {
				return nil, errnoOf(err)
			}
			stat := hostStat(f.grant, f.join(e.Name()), info)
			entries = append(entries, folderEntry{name: e.Name(), inode: stat.inode, fileType: stat.fileType})
		}
	}
	return nil, errnoIO
}
