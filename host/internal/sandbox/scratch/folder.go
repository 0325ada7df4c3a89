package scratch

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"syscall"
)

// folder holds its children in sorted slices, because a map keeps its memory when its entries are deleted.
type folder struct {
	byName, byCookie []*Node
}

func (f *folder) searchName(name string) (int, bool) {
	return slices.BinarySearchFunc(f.byName, name, func(n *Node, name string) int { return cmp.Compare(n.name, name) })
}

func (f *folder) searchCookie(cookie uint64) int {
	i, _ := slices.BinarySearchFunc(f.byCookie, cookie, func(n *Node, c uint64) int { return cmp.Compare(n.cookie, c) })
	return i
}

// child takes one step of a path.
func (n *Node) child(name string) (*Node, error) {
	switch {
	case !n.IsFolder():
		return nil, syscall.ENOTDIR
	case name == ".":
		return n, nil
	case n.Removed():
		return nil, syscall.ENOENT
	case name == ".." && n.parent == nil:
		return nil, ErrOutside
	case name == "..":
		return n.parent, nil
	case len(name) > MaxNameSize:
		return nil, syscall.ENAMETOOLONG
	}
	i, found := n.folder.searchName(name)
	if !found {
		return nil, syscall.ENOENT
	}
	return n.folder.byName[i], nil
}

func (n *Node) attach(child *Node, name string, cookie uint64) {
	// The clone lets go of the rest of the path that name is a part of.
	child.parent, child.name, child.cookie = n, strings.Clone(name), cookie
	i, _ := n.folder.searchName(name)
	n.folder.byName = slices.Insert(n.folder.byName, i, child)
	n.folder.byCookie = slices.Insert(n.folder.byCookie, n.folder.searchCookie(cookie), child)
	n.touch()
	child.Changed = n.Changed
}

func (n *Node) detach() {
	f := n.parent.folder
	i, _ := f.searchName(n.name)
	f.byName = shrunk(slices.Delete(f.byName, i, i+1))
	i = f.searchCookie(n.cookie)
	f.byCookie = shrunk(slices.Delete(f.byCookie, i, i+1))
	n.parent.touch()
	n.parent = nil
}

// Entry is an item of a folder's listing.
type Entry struct {
	Name string
	Node *Node
	// Next is the cookie from which a listing goes on after this entry.
	Next uint64
}

// List gives a folder's entries from a cookie on, starting with "." and ".." at 0. A listing that goes on after
// changes to the folder still has each entry that they left alone exactly once.
func (n *Node) List(cookie uint64) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		if n.Removed() {
			return
		}
		// The root's inode and the first child's take the serials 1 and 2, so no child has a cookie below 3.
		dots := []Entry{{".", n, 1}, {"..", cmp.Or(n.parent, n), 2}}
		for _, entry := range dots[min(cookie, 2):] {
			if !yield(entry) {
				return
			}
		}
		for _, child := range n.folder.byCookie[n.folder.searchCookie(cookie):] {
			if !yield(Entry{child.name, child, child.cookie + 1}) {
				return
			}
		}
	}
}

func (n *Node) hasChildren() bool { return n.IsFolder() && len(n.folder.byName) > 0 }

// isWithin reports whether n is that node or lies under it.
func (n *Node) isWithin(ancestor *Node) bool {
	for at := n; at != nil; at = at.parent {
		if at == ancestor {
			return true
		}
	}
	return false
}

// depth counts the names in the path from the root to n.
func (n *Node) depth() (names int) {
	for at := n; at.parent != nil; at = at.parent {
		names++
	}
	return names
}

// height counts the names in the longest path that starts with n's own.
func (n *Node) height() int {
	below := 0
	if n.IsFolder() {
		for _, child := range n.folder.byName {
			below = max(below, child.height())
		}
	}
	return 1 + below
}
