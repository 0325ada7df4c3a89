package store

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
	"golang.org/x/sys/unix"
)

// releasePages takes Badger's files out of the resident set. It maps them
// whole, so the process would otherwise seem to grow with its data.
//
// Tables stay in the page cache. The advice that does this would wipe any other
// memory mapped at the same address since, so it is given only for tables that
// are held open. The value log can't be held open that way, and is mostly read
// once, so it gets the harmless advice to leave memory altogether. So do
// the tables of a compaction under way, which Badger does not list, once they are many.
func (b *Badger) releasePages() error {
	dir, err := filepath.Abs(b.dir)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return err
	}
	return b.read(nil, func(txn *badger.Txn) error {
		// An iterator holds every table, so also those that exist before and after it is made.
		before := map[uint64]bool{}
		for _, t := range b.db.Tables() {
			before[t.ID] = true
		}
		it := txn.NewIterator(badger.IteratorOptions{})
		defer it.Close()
		held := map[string]bool{}
		for _, t := range b.db.Tables() {
			held[table.IDToFilename(t.ID)] = before[t.ID]
		}
		maps, err := os.ReadFile("/proc/self/maps")
		if err != nil {
			return err
		}
		var unlisted []string
		for line := range strings.Lines(string(maps)) {
			_, name, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " "+dir+"/")
			switch {
			case held[name]:
				err = advise(line, unix.MADV_DONTNEED)
			case strings.HasSuffix(name, ".vlog"):
				_ = advise(line, unix.MADV_PAGEOUT) // the file may be gone, or the kernel older than 5.4
			case strings.HasSuffix(name, ".sst"):
				unlisted = append(unlisted, line)
			}
			if err != nil {
				return err
			}
		}
		if len(unlisted)*minTableSize > 2*mappedAllowance {
			for _, line := range unlisted {
				_ = advise(line, unix.MADV_PAGEOUT)
			}
		}
		return nil
	})
}

// residentFiles gives the bytes of all mapped files in the resident set, or 0 if that is unknown.
func residentFiles() int64 {
	var size, resident, shared int64
	statm, _ := os.ReadFile("/proc/self/statm")
	_, _ = fmt.Sscan(string(statm), &size, &resident, &shared)
	return shared * int64(os.Getpagesize())
}

// advise gives advice for the addresses of one line of /proc/self/maps.
func advise(line string, advice uintptr) error {
	var start, end uintptr
	if _, err := fmt.Sscanf(line, "%x-%x", &start, &end); err != nil {
		return err
	}
	if _, _, errno := unix.Syscall(unix.SYS_MADVISE, start, end-start, advice); errno != 0 {
		return errno
	}
	return nil
}
