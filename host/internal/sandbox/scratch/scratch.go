// Package scratch is a bounded file system in memory. It has files and folders, and no links or permissions.
// Operations follow POSIX, and fail with the syscall.Errno that Linux gives. One goroutine at a time may use an FS.
package scratch

import (
	"errors"
	"slices"
	"strings"
	"syscall"
)

// The limits, besides the size that an FS is made with.
const (
	MaxEntries = 10_000
	// MaxDepth is the most names in a path from the root.
	MaxDepth    = 64
	MaxNameSize = 255

	// BlockSize is the unit in which a file's content is counted.
	BlockSize = 4 << 10
	// EntrySize is what each file and folder counts as, besides its content. It covers the Node and its name.
	EntrySize = 512
)

// ErrOutside reports a path that leads above the root.
var ErrOutside = errors.New("the path leads out of the scratch folder")

// FS is one file system.
type FS struct {
	root        *Node
	clock       func() int64
	limit, used int64
	entries     int
	lastSerial  uint64 // of inodes and cookies, neither of which is ever used twice
}

// Node is a file or a folder.
type Node struct {
	Inode uint64
	// The times are Unix nanoseconds. Reading does not update Accessed.
	Accessed, Modified, Changed int64

	fs      *FS
	name    string
	parent  *Node  // nil for the root, and once the node is removed
	cookie  uint64 // its place in its parent's listing
	holders int

	folder *folder // nil for a file
	size   int64
	blocks []*block
}

// New makes an empty FS that holds up to limit bytes. clock gives the time of day in Unix nanoseconds.
func New(limit int64, clock func() int64) *FS {
	fs := &FS{clock: clock, limit: limit}
	fs.root = fs.newNode(true)
	return fs
}

// Root gives the top folder.
func (fs *FS) Root() *Node { return fs.root }

// Used gives the bytes that count towards the limit.
func (fs *FS) Used() int64 { return fs.used }

func (fs *FS) nextSerial() uint64 {
	fs.lastSerial++
	return fs.lastSerial
}

func (fs *FS) newNode(isFolder bool) *Node {
	now := fs.clock()
	n := &Node{fs: fs, Inode: fs.nextSerial(), Accessed: now, Modified: now, Changed: now}
	if isFolder {
		n.folder = &folder{}
	}
	return n
}

// IsFolder reports whether the node is a folder.
func (n *Node) IsFolder() bool { return n.folder != nil }

// Removed reports whether no path leads to the node any more.
func (n *Node) Removed() bool { return n.parent == nil && n != n.fs.root }

// Hold keeps a node's content, and its place in the limits, even if it is removed. Release must follow.
func (n *Node) Hold() { n.holders++ }

// Release ends a Hold.
func (n *Node) Release() {
	n.holders--
	n.freeIfUnused()
}

func (n *Node) freeIfUnused() {
	if n.holders == 0 && n.Removed() {
		n.fs.used -= EntrySize + int64(len(n.blocks))*BlockSize
		n.fs.entries--
		n.blocks = nil
	}
}

func (n *Node) touch() {
	now := n.fs.clock()
	n.Modified, n.Changed = now, now
}

// shrunk frees the spare capacity of a slice that has become much shorter, since no limit counts that.
func shrunk[T any](items []T) []T {
	if len(items) == 0 {
		return nil
	}
	if len(items) < cap(items)/4 {
		return slices.Clone(items)
	}
	return items
}

// location is the last name of a path, and the folder that holds it.
type location struct {
	parent *Node
	name   string
	// mustBeFolder says that the path ended in a slash.
	mustBeFolder bool
}

// locate follows a relative path from n, up to its last name.
func (n *Node) locate(path string) (location, error) {
	trimmed := strings.TrimRight(path, "/")
	if trimmed == "" {
		return location{}, syscall.ENOENT
	}
	lastName := strings.LastIndexByte(trimmed, '/') + 1
	at := location{parent: n, name: trimmed[lastName:], mustBeFolder: trimmed != path}
	for name := range strings.FieldsFuncSeq(trimmed[:lastName], func(r rune) bool { return r == '/' }) {
		next, err := at.parent.child(name)
		if err != nil {
			return location{}, err
		}
		at.parent = next
	}
	if !at.parent.IsFolder() {
		return location{}, syscall.ENOTDIR
	}
	return at, nil
}

// find gives the node at a location.
func (at location) find() (*Node, error) {
	found, err := at.parent.child(at.name)
	if err == nil && at.mustBeFolder && !found.IsFolder() {
		return nil, syscall.ENOTDIR
	}
	return found, err
}

func (at location) isDots() bool { return at.name == "." || at.name == ".." }

// Lookup gives the node at a path, which like all others is relative to the folder n.
func (n *Node) Lookup(path string) (*Node, error) {
	at, err := n.locate(path)
	if err != nil {
		return nil, err
	}
	return at.find()
}

// Create makes an empty file. Unless exclusive is set, it gives a file that exists as it is.
func (n *Node) Create(path string, exclusive bool) (*Node, error) {
	at, err := n.locate(path)
	if err != nil {
		return nil, err
	}
	if at.mustBeFolder && !at.isDots() {
		return nil, syscall.EISDIR
	}
	found, err := at.find()
	switch {
	case errors.Is(err, syscall.ENOENT):
		return at.create(false)
	case err != nil:
		return nil, err
	case exclusive:
		return nil, syscall.EEXIST
	case found.IsFolder():
		return nil, syscall.EISDIR
	}
	return found, nil
}

// Mkdir makes a folder.
func (n *Node) Mkdir(path string) error {
	at, err := n.locate(path)
	if err != nil {
		return err
	}
	_, err = at.parent.child(at.name)
	if err == nil {
		return syscall.EEXIST
	}
	if errors.Is(err, syscall.ENOENT) {
		_, err = at.create(true)
	}
	return err
}

func (at location) create(isFolder bool) (*Node, error) {
	fs := at.parent.fs
	switch {
	case at.parent.Removed():
		return nil, syscall.ENOENT
	case at.parent.depth() == MaxDepth:
		return nil, syscall.ENAMETOOLONG
	case fs.entries == MaxEntries || fs.used+EntrySize > fs.limit:
		return nil, syscall.ENOSPC
	}
	fs.entries++
	fs.used += EntrySize
	created := fs.newNode(isFolder)
	at.parent.attach(created, at.name, fs.nextSerial())
	return created, nil
}

// Unlink removes a file.
func (n *Node) Unlink(path string) error {
	found, err := n.Lookup(path)
	if err != nil {
		return err
	}
	if found.IsFolder() {
		return syscall.EISDIR
	}
	found.remove()
	return nil
}

// Rmdir removes an empty folder.
func (n *Node) Rmdir(path string) error {
	at, err := n.locate(path)
	if err != nil {
		return err
	}
	found, err := at.find()
	switch {
	case err != nil:
		return err
	case at.name == ".":
		return syscall.EINVAL
	case !found.IsFolder():
		return syscall.ENOTDIR
	case at.name == ".." || found.hasChildren():
		return syscall.ENOTEMPTY
	}
	found.remove()
	return nil
}

func (n *Node) remove() {
	n.detach()
	n.freeIfUnused()
}

// Rename moves a node to newPath, which is relative to newBase, a folder of the same FS. It replaces a file with
// a file, and an empty folder with a folder.
func (n *Node) Rename(path string, newBase *Node, newPath string) error {
	from, err := n.locate(path)
	if err != nil {
		return err
	}
	to, err := newBase.locate(newPath)
	if err != nil {
		return err
	}
	if from.isDots() || to.isDots() {
		return syscall.EBUSY
	}
	moved, err := from.parent.child(from.name)
	if err != nil {
		return err
	}
	replaced, err := to.parent.child(to.name)
	if err != nil && (!errors.Is(err, syscall.ENOENT) || to.parent.Removed()) {
		return err
	}
	switch {
	case !moved.IsFolder() && (from.mustBeFolder || to.mustBeFolder):
		return syscall.ENOTDIR
	case to.parent.isWithin(moved):
		return syscall.EINVAL
	case replaced == moved:
		return nil
	}
	if replaced != nil {
		if err := checkReplacement(moved, replaced); err != nil {
			return err
		}
	}
	if to.parent.depth()+moved.height() > MaxDepth {
		return syscall.ENAMETOOLONG
	}
	if replaced != nil {
		replaced.remove()
	}
	// Within its folder it keeps its place in the listing. Otherwise a program that renames each file that it lists
	// would never come to the end.
	cookie := moved.cookie
	if to.parent != from.parent {
		cookie = n.fs.nextSerial()
	}
	moved.detach()
	to.parent.attach(moved, to.name, cookie)
	return nil
}

func checkReplacement(moved, replaced *Node) error {
	switch {
	case moved.isWithin(replaced):
		return syscall.ENOTEMPTY
	case moved.IsFolder() && !replaced.IsFolder():
		return syscall.ENOTDIR
	case !moved.IsFolder() && replaced.IsFolder():
		return syscall.EISDIR
	case replaced.hasChildren():
		return syscall.ENOTEMPTY
	}
	return nil
}
