//go:build unix

package sandbox

import (
	"io/fs"
	"syscall"
)

// identify gives a file's inode number for the guest, which is the same by whichever path, link or grant it is
// reached, and its number of hard links.
func identify(_ *Folder, _ string, info fs.FileInfo) (inode, links uint64) {
	stat := info.Sys().(*syscall.Stat_t)
	return hostInode([2]uint64{widen(stat.Dev), widen(stat.Ino)}), widen(stat.Nlink)
}

// widen converts a field of syscall.Stat_t, whose types differ between systems.
func widen[T int32 | int64 | uint16 | uint32 | uint64](field T) uint64 { return uint64(field) }
