package scratch

import (
	"errors"
	"fmt"
	"math"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func newFS(limit int64) *FS { return New(limit, func() int64 { return 1 }) }

// cost gives what a file of that length counts as.
func cost(size int64) int64 { return EntrySize + (size+BlockSize-1)/BlockSize*BlockSize }

func create(t *testing.T, fs *FS, path string) *Node {
	t.Helper()
	n, err := fs.Root().Create(path, false)
	testkit.Check(t, err)
	return n
}

func wantError(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

// The model is each file's length. An operation must fail exactly when its result would not fit.
func TestItIsFullExactlyAtItsLimit(t *testing.T) {
	const limit = 20 * BlockSize
	random, fs, sizes := testkit.Random(t), newFS(limit), map[string]int64{}
	used := func() (total int64) {
		for _, size := range sizes {
			total += cost(size)
		}
		return total
	}
	refusals := 0
	expect := func(what string, err error, more int64) bool {
		fits := used()+more <= limit
		if fits {
			wantError(t, what, err, nil)
		} else {
			wantError(t, what, err, syscall.ENOSPC)
			refusals++
		}
		return fits
	}
	for range 5000 {
		name, end := fmt.Sprint(random.IntN(12)), 1+random.Int64N(8*BlockSize)
		size, exists := sizes[name]
		file, err := fs.Root().Create(name, false)
		switch operation := random.IntN(5); {
		case !exists:
			if expect("create", err, EntrySize) {
				sizes[name] = 0
			}
		case operation == 0:
			testkit.Check(t, fs.Root().Unlink(name))
			delete(sizes, name)
		case operation == 1:
			if expect("truncate", file.Truncate(end), cost(end)-cost(size)) {
				sizes[name] = end
			}
		default:
			offset := random.Int64N(end)
			n, err := file.WriteAt(make([]byte, end-offset), offset)
			expect("write", err, cost(end)-cost(size))
			if n > 0 {
				sizes[name] = max(size, offset+int64(n))
			}
		}
		if fs.Used() != used() || fs.Used() > limit {
			t.Fatalf("%d bytes are counted, the files have %d, and the limit is %d", fs.Used(), used(), limit)
		}
	}
	if refusals < 100 {
		t.Errorf("it was full only %d times", refusals)
	}
}

func TestAnOpenFileCountsUntilItIsClosed(t *testing.T) {
	fs := newFS(cost(BlockSize))
	file := create(t, fs, "a")
	file.Hold()
	if n, err := file.WriteAt(make([]byte, BlockSize+1), 0); n != BlockSize || !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("it wrote %d bytes: %v", n, err)
	}
	testkit.Check(t, fs.Root().Unlink("a"))
	wantError(t, "while it is open", fs.Root().Mkdir("b"), syscall.ENOSPC)
	file.Release()
	wantError(t, "once it is closed", fs.Root().Mkdir("b"), nil)
}

func TestTheLimitsOnEntriesDepthAndNames(t *testing.T) {
	fs := newFS(1 << 30)
	root := fs.Root()
	for depth := 1; depth <= MaxDepth; depth++ {
		testkit.Check(t, root.Mkdir(strings.Repeat("d/", depth)))
	}
	wantError(t, "too deep", root.Mkdir(strings.Repeat("d/", MaxDepth+1)), syscall.ENAMETOOLONG)
	testkit.Check(t, root.Mkdir("e"))
	wantError(t, "moved too deep", root.Rename("d", root, "e/d"), syscall.ENAMETOOLONG)
	wantError(t, "moved as deep", root.Rename("d/d", root, "e/d"), nil)

	file := create(t, fs, strings.Repeat("n", MaxNameSize))
	wantError(t, "a long name", root.Mkdir(strings.Repeat("n", MaxNameSize+1)), syscall.ENAMETOOLONG)
	wantError(t, "a way out", root.Mkdir("e/../../x"), ErrOutside)
	wantError(t, "a huge length", file.Truncate(math.MaxInt64), syscall.ENOSPC)
	_, err := file.WriteAt([]byte("x"), math.MaxInt64)
	wantError(t, "a huge offset", err, syscall.ENOSPC)

	for i := MaxDepth + 2; i < MaxEntries; i++ {
		create(t, fs, fmt.Sprint(i))
	}
	wantError(t, "one entry too many", root.Mkdir("more"), syscall.ENOSPC)
}

func TestARemovedFolderTakesNothing(t *testing.T) {
	fs := newFS(1 << 20)
	root := fs.Root()
	create(t, fs, "file")
	testkit.Check(t, root.Mkdir("gone"))
	gone, err := root.Lookup("gone")
	testkit.Check(t, err)
	gone.Hold()
	testkit.Check(t, root.Rmdir("gone"))
	wantError(t, "mkdir", gone.Mkdir("a"), syscall.ENOENT)
	wantError(t, "rename", root.Rename("file", gone, "a"), syscall.ENOENT)
	wantError(t, "the root", root.Rmdir("."), syscall.EINVAL)
}

func TestAListingSurvivesChanges(t *testing.T) {
	const files = 100
	for name, change := range map[string]func(root *Node, name string) error{
		"unlink": (*Node).Unlink,
		"rename": func(root *Node, name string) error { return root.Rename(name, root, name+".bak") },
	} {
		fs := newFS(1 << 20)
		for i := range files {
			create(t, fs, fmt.Sprint(i))
		}
		cookie := uint64(2)
		for i := range files + 1 {
			var next Entry
			for next = range fs.Root().List(cookie) {
				break
			}
			if i == files && next.Node == nil {
				break
			}
			if next.Name != fmt.Sprint(i) {
				t.Fatalf("%s: entry %d is %q", name, i, next.Name)
			}
			testkit.Check(t, change(fs.Root(), next.Name))
			cookie = next.Next
		}
	}
}

// Slices that were long once, and paths that names were cut from, must not stay in memory uncounted.
func TestItHoldsLittleMoreMemoryThanItCounts(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before, fs := heap(), newFS(64<<20)
	for i := range 2000 {
		file := create(t, fs, fmt.Sprintf("%s%0255d", strings.Repeat("./", 1500), i))
		testkit.Check(t, file.Truncate(16<<20))
		testkit.Check(t, file.Truncate(1))
		_, err := file.WriteAt([]byte("x"), 0)
		testkit.Check(t, err)
	}
	if held := heap() - before; held > fs.Used()*11/10 {
		t.Errorf("it holds %d bytes and counts %d", held, fs.Used())
	}
	runtime.KeepAlive(fs)
}
