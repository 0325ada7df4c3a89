package datadir

import (
	"io/fs"
	"path/filepath"
	"strings"
)

// Usage gives the bytes on disk under each of the folder's folders. A nil Dir has none.
func (d *Dir) Usage() map[string]int64 {
	usage := map[string]int64{}
	if d == nil {
		return usage
	}
	_ = filepath.Walk(d.Path(), func(path string, info fs.FileInfo, gone error) error { // files come and go meanwhile
		relative, _ := filepath.Rel(d.Path(), path)
		if part, _, within := strings.Cut(filepath.ToSlash(relative), "/"); within && gone == nil && !info.IsDir() {
			usage[part] += allocated(info)
		}
		return nil
	})
	return usage
}
