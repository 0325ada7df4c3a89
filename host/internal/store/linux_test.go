//go:build linux

package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// smallDisk mounts a tmpfs. leave fills or empties it to that many free bytes.
func smallDisk(t *testing.T, size int) (dir string, leave func(free int64)) {
	root := testkit.Tmpfs(t, size)
	return filepath.Join(root, "store"), func(free int64) {
		f, err := os.Create(filepath.Join(root, "other"))
		must(t, err)
		now, err := freeSpace(root)
		must(t, err)
		if now > free {
			must(t, unix.Fallocate(int(f.Fd()), 0, 0, now-free))
		}
		must(t, f.Close())
		time.Sleep(2 * freeSpaceTTL)
	}
}

func wantDiskFull(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, ErrDiskFull) {
		t.Fatalf("got %v, want ErrDiskFull", err)
	}
}

func TestWritesFillTheDisk(t *testing.T) {
	for _, size := range []int{30 << 10, 300 << 10} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			dir, _ := smallDisk(t, 128<<20)
			b := open(t, dir)
			b.disk.floor = 100 << 20
			value := noise(1, size)
			var written []Item
			levels := map[Space]bool{}
			for {
				levels[b.Space()] = true
				items := numbered(fmt.Sprintf("%06d", len(written)), 1+(400<<10)/size, value)
				if err := b.Write(batchOf(items...)); err != nil {
					wantDiskFull(t, err)
					break
				}
				written = append(written, items...)
			}
			if !levels[SpaceOK] || !levels[SpaceLow] {
				t.Fatalf("Space went through %v", levels)
			}
			wantItems(t, scan(t, b, "", ""), written)
			must(t, b.Close())
			wantItems(t, scan(t, open(t, dir), "", ""), written)
		})
	}
}

func TestAnotherProgramFillsTheDisk(t *testing.T) {
	dir, leave := smallDisk(t, 128<<20)
	b := open(t, dir)
	put(t, b, "k", []byte("v"))
	wantDiskFull(t, b.Write(batchOf(Item{Key: "huge", Value: make([]byte, 100<<20)})))

	leave(0)
	if b.Space() != SpaceNone {
		t.Fatalf("Space is %d", b.Space())
	}
	wantDiskFull(t, b.Write(batchOf(Item{Key: "refused"})))
	wantDiskFull(t, b.collect(t.Context()))
	wantItems(t, scan(t, b, "", ""), []Item{{Key: "k", Value: []byte("v")}})
	leave(128 << 20)
	put(t, b, "k", []byte("again"))
	must(t, b.Close())

	leave(0)
	_, err := OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey()})
	wantDiskFull(t, err)
	leave(openReserve + 1<<20)
	wantGet(t, open(t, dir), "k", []byte("again"), true)
}

func TestCloseOnAFullDisk(t *testing.T) {
	dir, leave := smallDisk(t, 128<<20)
	b := open(t, dir)
	put(t, b, "k", []byte("v"))
	leave(0)
	wantDiskFull(t, b.Close())
	leave(128 << 20)
	must(t, errors.Join(b.db.Close(), b.lock.Unlock()))
	wantGet(t, open(t, dir), "k", []byte("v"), true)
}

func TestTablesLeaveTheResidentSet(t *testing.T) {
	dir := t.TempDir()
	b := open(t, dir)
	items := numbered("k", 100, noise(1, 30<<10))
	must(t, b.Write(batchOf(items...)))
	must(t, b.Close())
	b = open(t, dir)
	must(t, b.forceCompaction(t.Context()))
	residentKiB := func() (total int) {
		smaps, err := os.ReadFile("/proc/self/smaps")
		must(t, err)
		table := false
		for line := range strings.Lines(string(smaps)) {
			table = table || strings.Contains(line, dir) && strings.HasSuffix(line, ".sst\n")
			var size int
			if _, err := fmt.Sscanf(line, "Rss: %d", &size); table && err == nil {
				total, table = total+size, false
			}
		}
		return total
	}
	before := residentKiB()
	must(t, b.releasePages())
	if after := residentKiB(); before < 2000 || after > before/2 {
		t.Fatalf("resident tables went from %d to %d KiB", before, after)
	}
	wantItems(t, scan(t, b, "", ""), items)
}

func TestAStartAndAScanKeepLittleOfTheValueLogResident(t *testing.T) {
	const values, size = 160, 1 << 20
	dir, value := t.TempDir(), noise(1, size)
	var volume unix.Statfs_t
	if must(t, unix.Statfs(dir, &volume)); volume.Type == unix.TMPFS_MAGIC {
		testkit.Missing(t, "needs TMPDIR on a disk: the pages of a tmpfs have nowhere to go")
	}
	b := open(t, dir)
	for i := range values {
		put(t, b, fmt.Sprintf("%03d", i), value)
	}
	must(t, b.Close())
	before := residentFiles()
	check := func(after string) {
		if grown := residentFiles() - before; before == 0 || grown > values*size/2 {
			t.Fatalf("%d MiB more than %d MiB are resident after %s", grown>>20, before>>20, after)
		}
	}
	b = open(t, dir)
	check("the start")
	for i := range values {
		wantItems(t, scan(t, b, fmt.Sprintf("%03d", i), fmt.Sprintf("%03d", i+1)), []Item{{Key: fmt.Sprintf("%03d", i), Value: value}})
		check("a scan")
	}
}
