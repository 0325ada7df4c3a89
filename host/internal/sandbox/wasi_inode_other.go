//go:build !unix

package sandbox

import (
	"io/fs"
	"path"
)

// identify gives a file's inode number for the guest, and its number of hard links. A FileInfo has neither
// on this system, so a file is known by its grant and its path.
func identify(grant *Folder, name string, _ fs.FileInfo) (inode, links uint64) {
	return hostInode([2]string{grant.Name, path.Clean(name)}), 1
}
