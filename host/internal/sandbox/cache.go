package sandbox

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

const (
	// maxCacheSize holds some dozens of Go plugins.
	maxCacheSize = 512 << 20
	// sumFile holds the checksum of the rest of an entry, and its time is that
	// of the entry's last use. wazero's own checksum leaves out the offsets and
	// lengths in its file, and a wrong one would crash the process.
	sumFile = "sha256"
)

// diskCache keeps one folder of compiled code per module, and drops the least
// recently used. The cache only saves time, so its own failures are ignored.
type diskCache struct {
	dir   string
	limit int64
	// mu is held shared while an entry is in use, and exclusively to evict.
	mu sync.RWMutex
}

func newDiskCache(dir string) (*diskCache, error) {
	abs, err := filepath.Abs(dir)
	if err != nil {
		return nil, fmt.Errorf("cache folder %s: %w", dir, err)
	}
	return &diskCache{dir: abs, limit: maxCacheSize}, nil
}

// with calls compile with a folder that is either missing or just as an
// earlier call left it. The folder is kept only if compile succeeds.
func (c *diskCache) with(key digest, compile func(dir string) error) error {
	defer c.evict()
	c.mu.RLock()
	defer c.mu.RUnlock()

	dir := filepath.Join(c.dir, hex.EncodeToString(key[:]))
	stored, _ := os.ReadFile(filepath.Join(dir, sumFile))
	if sum, err := checksum(dir); err != nil || !bytes.Equal(sum, stored) {
		if err := os.RemoveAll(dir); err != nil {
			return err
		}
	}
	if err := compile(dir); err != nil {
		_ = os.RemoveAll(dir)
		return err
	}
	if sum, err := checksum(dir); err != nil || os.WriteFile(filepath.Join(dir, sumFile), sum, 0o600) != nil {
		_ = os.RemoveAll(dir)
	}
	return nil
}

func checksum(dir string) ([]byte, error) {
	h := sha256.New()
	entry := os.DirFS(dir)
	err := fs.WalkDir(entry, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() || name == sumFile {
			return err
		}
		file, err := entry.Open(name)
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
		h.Write([]byte(name))
		_, err = io.Copy(h, file)
		return err
	})
	return hex.AppendEncode(nil, h.Sum(nil)), err
}

// evict brings the cache within its limit. While another entry is in use it
// does nothing, and leaves the work to that entry's user.
func (c *diskCache) evict() {
	if !c.mu.TryLock() {
		return
	}
	defer c.mu.Unlock()

	type entry struct {
		dir  string
		size int64
		used time.Time
	}
	var entries []entry
	children, _ := os.ReadDir(c.dir)
	for _, child := range children {
		if key, err := hex.DecodeString(child.Name()); err != nil || len(key) != sha256.Size {
			continue
		}
		e := entry{dir: filepath.Join(c.dir, child.Name())}
		_ = filepath.Walk(e.dir, func(_ string, info fs.FileInfo, err error) error {
			if err == nil {
				e.size += info.Size()
				if info.Name() == sumFile {
					e.used = info.ModTime()
				}
			}
			return nil
		})
		entries = append(entries, e)
	}
	slices.SortFunc(entries, func(a, b entry) int { return b.used.Compare(a.used) })
	var kept int64
	for _, e := range entries {
		if kept+e.size > c.limit {
			_ = os.RemoveAll(e.dir)
		} else {
			kept += e.size
		}
	}
}
