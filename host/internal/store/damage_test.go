package store

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dgraph-io/badger/v4"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

const sampleItems = 60

func sampleValue(i int) []byte {
	return bytes.Repeat([]byte{byte(i + 1)}, []int{200, 200, 200, largeValue}[i%4])
}

func wantSampleItems(t *testing.T, db *Badger) {
	t.Helper()
	for i := range sampleItems {
		wantGet(t, db, fmt.Sprint(i), sampleValue(i), true)
	}
}

// openMarked opens a store as a node does in its data folder.
func openMarked(dir string) (*Badger, error) {
	return OpenBadger(BadgerOptions{Dir: filepath.Join(dir, "store"), Mark: filepath.Join(dir, "mark"), Key: suiteKey()})
}

// crashedStore gives a data folder as a crash leaves it: some sample items are in tables, and the last only in the log.
func crashedStore(t *testing.T) (crashed string) {
	dir := t.TempDir()
	const rounds = 3
	for round := range rounds {
		db, err := openMarked(dir)
		must(t, err)
		for i := round * sampleItems / rounds; i < (round+1)*sampleItems/rounds; i++ {
			put(t, db, fmt.Sprint(i), sampleValue(i))
		}
		if round == rounds-1 {
			db.stop()
			db.stopped.Wait()
			must(t, db.db.Flatten(1)) // or a compaction might start during the copy
			crashed = copyFolder(t, dir)
		}
		must(t, db.Close())
	}
	return crashed
}

// dataFiles names the files of a data folder, each with a leading separator.
func dataFiles(t *testing.T, dir string) (files []string) {
	must(t, filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files = append(files, strings.TrimPrefix(path, dir))
		}
		return err
	}))
	return files
}

// readUsed gives a file's size, and its start, which holds all that the sample items put there.
// Badger's logs go on with many megabytes of zeros.
func readUsed(t *testing.T, path string) (used []byte, size int64) {
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	info, err := file.Stat()
	must(t, err)
	used = make([]byte, min(info.Size(), 512<<10))
	_, err = file.ReadAt(used, 0)
	must(t, err)
	return used, info.Size()
}

func copyFolder(t *testing.T, from string) (to string) {
	to = t.TempDir()
	must(t, os.Mkdir(filepath.Join(to, "store"), 0o700))
	for _, file := range dataFiles(t, from) {
		used, size := readUsed(t, from+file)
		must(t, os.WriteFile(to+file, bytes.TrimRight(used, "\x00"), 0o600))
		must(t, os.Truncate(to+file, size))
	}
	return to
}

func digestFiles(t *testing.T, dir string) map[string]string {
	digests := map[string]string{}
	for _, file := range dataFiles(t, dir) {
		used, size := readUsed(t, dir+file)
		digests[file] = fmt.Sprint(size, " ", crc32.ChecksumIEEE(used))
	}
	return digests
}

func overwrite(t *testing.T, path string, at int, data ...byte) {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	_, err = file.WriteAt(data, int64(at))
	must(t, errors.Join(err, file.Close()))
}

// Whatever is done to whichever file, the store either refuses to open as damaged or has everything.
func TestDamageIsNeverTakenForAWholeStore(t *testing.T) {
	random, crashed := testkit.Random(t), crashedStore(t)
	caught := map[string]bool{}
	for _, file := range dataFiles(t, crashed) {
		name := filepath.Base(file)
		for _, harm := range []string{"delete", "empty", "cut", "cut", "flip", "flip", "flip the start", "flip the end"} {
			t.Run(harm+" "+name, func(t *testing.T) {
				dir := copyFolder(t, crashed)
				data, _ := readUsed(t, dir+file)
				used := len(bytes.TrimRight(data, "\x00"))
				at := random.IntN(max(used, 1))
				// These bytes have no checksum, and a change to them looks like another key or a newer format.
				ambiguous := false
				switch {
				case harm == "delete":
					must(t, os.Remove(dir+file))
				case harm == "empty" || used == 0:
					must(t, os.Truncate(dir+file, 0))
				case harm == "cut":
					must(t, os.Truncate(dir+file, int64(at)))
				default:
					edge := random.IntN(min(used, 24))
					at = map[string]int{"flip": at, "flip the start": edge, "flip the end": used - 1 - edge}[harm]
					overwrite(t, dir+file, at, data[at]^1<<random.IntN(8))
					ambiguous = name == badger.KeyRegistryFileName && at < keyRegistryHeaderSize ||
						name == badger.ManifestFilename && at >= len(manifestMagic) && at < manifestHeaderSize
				}
				before := digestFiles(t, dir)
				db, err := openMarked(dir)
				if err == nil {
					wantSampleItems(t, db)
					must(t, db.Close())
					return
				}
				if errors.Is(err, ErrDamaged) == ambiguous {
					t.Errorf("at byte %d: %v", at, err)
				}
				caught[filepath.Ext(name)] = true
				// Only Badger can tell which entries of the value log are in use, so it has opened the store by then.
				if filepath.Ext(name) != ".vlog" && !maps.Equal(before, digestFiles(t, dir)) {
					t.Errorf("the files changed on the way to: %v", err)
				}
			})
		}
	}
	if fmt.Sprint(caught) != "map[:true .mem:true .sst:true .vlog:true]" {
		t.Errorf("damage was caught in %v", caught)
	}
}

func TestDamageThatTheMarkDoesNotShow(t *testing.T) {
	crashed := crashedStore(t)
	only := func(t *testing.T, dir, pattern string) string {
		files, err := filepath.Glob(filepath.Join(dir, "store", pattern))
		must(t, err)
		return files[len(files)-1]
	}
	for name, harm := range map[string]func(t *testing.T, dir string){
		"no manifest": func(t *testing.T, dir string) { must(t, os.Remove(only(t, dir, "MANIFEST"))) },
		"a manifest without its tables": func(t *testing.T, dir string) {
			must(t, os.Truncate(only(t, dir, "MANIFEST"), manifestHeaderSize+recordHeaderSize))
		},
		"a log entry that Badger can't parse": func(t *testing.T, dir string) {
			overwrite(t, only(t, dir, "*.vlog"), logHeaderSize, bytes.Repeat([]byte{0xff}, 64)...)
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := copyFolder(t, crashed)
			must(t, os.Truncate(filepath.Join(dir, "mark"), 0))
			harm(t, dir)
			before := digestFiles(t, dir)
			if _, err := openMarked(dir); !errors.Is(err, ErrDamaged) {
				t.Errorf("got %v, want ErrDamaged", err)
			}
			if !maps.Equal(before, digestFiles(t, dir)) {
				t.Error("the files have changed")
			}
		})
	}
}

// No content makes the checks panic or is mistaken for a failure to read.
func FuzzCheckFiles(f *testing.F) {
	f.Add([]byte("Bdgr\x00\x00\x00\x08\x00\x00\x00\x00\x00\x00\x00\x00"))
	f.Add(append(make([]byte, logHeaderSize), 0x80, 0, 1, 1, 0, 'k', '1', 0, 0, 0, 0))
	f.Fuzz(func(t *testing.T, content []byte) {
		dir := t.TempDir()
		keys, err := readKeys(dir, nil)
		must(t, err)
		path := filepath.Join(dir, badger.KeyRegistryFileName)
		must(t, os.WriteFile(path, content, 0o600))
		logErr := scanLog(path, keys, func(logEntry) bool { return true })
		for _, err := range []error{logErr, checkKeyRegistry(dir)} {
			if err != nil && !errors.Is(err, ErrDamaged) {
				t.Errorf("got %v, want ErrDamaged or nothing", err)
			}
		}
		if verifyManifest(content) == nil && verifyManifest(append([]byte{0}, content...)) == nil {
			t.Error("a manifest is accepted with a byte before its header")
		}
		if verifyIndex(content) == nil && len(content) <= 8 {
			t.Error("a table is accepted without an index")
		}
	})
}
