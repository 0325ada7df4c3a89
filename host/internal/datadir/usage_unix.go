//go:build unix

package datadir

import (
	"io/fs"
	"syscall"
)

// allocated leaves out the holes, which are most of Badger's logs.
func allocated(info fs.FileInfo) int64 { return info.Sys().(*syscall.Stat_t).Blocks * 512 }
