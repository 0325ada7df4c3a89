package host

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/meshhost/meshhost/host/internal/address"
	"github.com/meshhost/meshhost/host/internal/datadir"
)

// Info is what a data folder tells of its node: Running, PID, URL and Token.
type Info = datadir.Info

// Inspect finds the node that runs on a data folder, if one does. It changes nothing.
func Inspect(dataFolder string) (Info, error) { return datadir.Inspect(dataFolder) }

// WAL is one pool's log of changes to the address table: its Path, its Records,
// and the count of Torn bytes after them.
type WAL = address.File

// ReadWAL reads one WAL file, or all those of a data folder or of its wal folder.
// It changes nothing, and the node may be running.
func ReadWAL(path string) (files []WAL, err error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case !info.IsDir():
		files = []WAL{{Path: path}}
	case filepath.Base(path) == walFolder:
		files, err = address.List(path)
	default:
		if files, err = address.List(filepath.Join(path, walFolder)); err != nil {
			err = fmt.Errorf("%s is not the data folder of a node: %w", path, err)
		}
	}
	for i := 0; i < len(files) && err == nil; i++ {
		files[i], err = address.ReadFile(files[i].Path)
	}
	return files, err
}
