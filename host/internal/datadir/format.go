package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// Format is the version of the folder's layout and of all the data in it.
const Format = 2

const formatLabel = "meshhost data format "

// checkFormat fails unless the folder has a format that this build reads, or
// is unused. It changes nothing.
func checkFormat(path string) (formatted bool, err error) {
	// The listing comes first: the format file precedes all others, so a folder
	// that is being created at this moment is never taken for a stranger's.
	entries, err := os.ReadDir(path)
	if err != nil {
		return false, fmt.Errorf("read data folder: %w", err)
	}
	file := filepath.Join(path, formatFile)
	text, err := readFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		if i := slices.IndexFunc(entries, foreign); i >= 0 {
			return false, fmt.Errorf("%s is not a meshhost data folder: it holds %q but no %s file; choose an empty or new folder",
				path, entries[i].Name(), formatFile)
		}
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("data folder %s has an unreadable format file: %w", path, err)
	}
	number, labelled := strings.CutPrefix(text, formatLabel)
	version, err := strconv.Atoi(number)
	if !labelled || err != nil || version < 1 {
		return false, fmt.Errorf("data folder %s has an unreadable format file: %s holds %.40q, not a line like %q",
			path, file, text, formatLabel+strconv.Itoa(Format))
	}
	if version > Format {
		return false, fmt.Errorf("data folder %s has format %d, newer than format %d of this meshhost: upgrade meshhost",
			path, version, Format)
	}
	return true, nil
}

// RaiseFormat marks the folder as one of this release, so that earlier releases refuse it. It must come
// before anything is written that they would misread.
func (d *Dir) RaiseFormat() error {
	current := formatLabel + strconv.Itoa(Format)
	text, err := readFile(d.Path(formatFile))
	if err != nil || text == current {
		return err
	}
	return writeFile(d.Path(formatFile), current)
}

// foreign reports whether entry shows a folder without a format file to be in
// use. A crash during creation leaves only the lock file and a dot file.
func foreign(entry fs.DirEntry) bool {
	name := entry.Name()
	return name != lockFile && name != "lost+found" && !strings.HasPrefix(name, ".")
}
