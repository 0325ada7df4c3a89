package sandbox

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

// cacheEntries gives the files of compiled code.
func cacheEntries(t *testing.T, dir string) []string {
	pattern := map[string]string{"": "wazero-*/*", Wasmtime: "*.cwasm"}[Available(Wasmtime)]
	files, err := filepath.Glob(filepath.Join(dir, "*", pattern))
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func echoWithCache(t *testing.T, dir string) {
	t.Helper()
	if got := ask(t, mustInstantiate(t, mustCompile(t, newEngine(t, dir), wt.Echo()), patient, nil), "hello"); got != "hello" {
		t.Errorf("got %q", got)
	}
}

func TestCacheIsReusedAndRepaired(t *testing.T) {
	dir := t.TempDir()
	echoWithCache(t, dir)
	file := cacheEntries(t, dir)[0]
	written, good := must(os.Stat(file)), must(os.ReadFile(file))
	echoWithCache(t, dir)
	if again := must(os.Stat(file)); !os.SameFile(written, again) || !written.ModTime().Equal(again.ModTime()) {
		t.Error("the module was compiled again")
	}

	damaged := [][]byte{nil, good[:len(good)/2]}
	for i := 0; i < 64; i += 3 { // the header, which wazero's checksum leaves out
		flipped := bytes.Clone(good)
		flipped[i] ^= 0x55
		damaged = append(damaged, flipped)
	}
	for _, content := range damaged {
		if err := os.WriteFile(file, content, 0o600); err != nil {
			t.Fatal(err)
		}
		echoWithCache(t, dir)
		if bytes.Equal(must(os.ReadFile(file)), content) {
			t.Fatal("the damaged entry was kept")
		}
	}
}

func TestUnwritableCacheDoesNotStopLoading(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	echoWithCache(t, file)
}

func TestCacheKeepsTheRecentlyUsed(t *testing.T) {
	const size = 1 << 20
	c := must(newDiskCache(t.TempDir()))
	c.limit = 2*size + size/2
	foreign := filepath.Join(c.dir, "notes.txt")
	if err := os.WriteFile(foreign, make([]byte, 3*size), 0o600); err != nil {
		t.Fatal(err)
	}
	use := func(key byte, failure error) (hit bool) {
		time.Sleep(20 * time.Millisecond) // file times are coarse
		err := c.with(digest{key}, func(dir string) error {
			_, err := os.Stat(dir)
			hit = err == nil
			return errors.Join(os.MkdirAll(dir, 0o700), os.WriteFile(filepath.Join(dir, "code"), make([]byte, size), 0o600), failure)
		})
		if !errors.Is(err, failure) {
			t.Fatal(err)
		}
		return hit
	}
	use(1, nil)
	use(2, nil)
	use(1, nil)
	use(3, nil)
	use(4, syscall.ENOSPC)
	if !use(1, nil) || !use(3, nil) || use(2, nil) || use(4, nil) {
		t.Error("the cache should have held just entries 1 and 3")
	}
	if _, err := os.Stat(foreign); err != nil {
		t.Errorf("a file that is not an entry was removed: %v", err)
	}
}
