//go:build unix

package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dgraph-io/badger/v4/table"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) || errors.Is(err, ErrDamaged) {
		t.Fatalf("got %v, want an error with %q that is not damage", err, text)
	}
}

func TestAFileThatCannotBeMadeHaltsTheStoreAndLosesNothing(t *testing.T) {
	t.Parallel()
	for cause, file := range map[string]func(b *Badger) string{
		"cannot create new mem table": func(b *Badger) string {
			return b.files.writeLog.path(b.dir, b.files.writeLog.number+1)
		},
		"the store can't write a table": func(b *Badger) string {
			return table.NewFilename(b.guard.nextTable.Load().Load(), b.dir)
		},
		// The flush takes the first id, and the compaction of its table the second.
		"a compaction could not write": func(b *Badger) string {
			return table.NewFilename(b.guard.nextTable.Load().Load()+1, b.dir)
		},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			b, err := OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey()})
			must(t, err)
			obstacle := file(b)
			must(t, os.Mkdir(obstacle, 0o700))

			// These fill one memtable, and start the next.
			var acknowledged []Item
			for i := range memtableSize * 5 / 4 / (32 << 10) {
				item := Item{Key: fmt.Sprintf("%04d", i), Value: noise(i, 32<<10)}
				if b.Write(batchOf(item)) != nil {
					break
				}
				acknowledged = append(acknowledged, item)
			}
			testkit.Eventually(t, "the store halts or loses an item", func() bool {
				_, found, _ := b.Get(acknowledged[0].Key)
				return b.Check() != nil || !found
			})
			wantError(t, b.Check(), cause)
			wantError(t, b.Write(batchOf(Item{Key: "late"})), cause)
			wantError(t, b.Close(), cause)

			if strings.HasSuffix(obstacle, ".mem") {
				testkit.Eventually(t, "the flush that was under way ends", func() bool {
					_, err := os.Stat(b.files.writeLog.path(dir, 1))
					return err != nil
				})
			}
			must(t, os.Remove(obstacle))
			must(t, b.lock.Unlock()) // as the end of the process would
			// The write that failed may have been stored too.
			wantItems(t, scan(t, open(t, dir), "", fmt.Sprintf("%04d", len(acknowledged))), acknowledged)
		})
	}
}

func TestNoWriteIsAcknowledgedIntoAFileThatIsGone(t *testing.T) {
	t.Parallel()
	removeAll := func(pattern string) func(*testing.T, string) {
		return func(t *testing.T, dir string) {
			files, err := filepath.Glob(filepath.Join(dir, pattern))
			must(t, err)
			for _, file := range files {
				must(t, os.Remove(file))
			}
		}
	}
	for name, lose := range map[string]func(*testing.T, string){
		"folder deleted":          func(t *testing.T, dir string) { must(t, os.RemoveAll(dir)) },
		"folder renamed":          func(t *testing.T, dir string) { must(t, os.Rename(dir, dir+".moved")) },
		"write-ahead log deleted": removeAll("*.mem"),
		"value log deleted":       removeAll("*.vlog"),
		"manifest deleted":        removeAll("MANIFEST"),
		"folder replaced": func(t *testing.T, dir string) {
			must(t, os.Rename(dir, dir+".moved"))
			other := open(t, dir)
			put(t, other, "other", []byte("v"))
			t.Cleanup(func() { must(t, other.Check()) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "store")
			b, err := OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey()})
			must(t, err)
			put(t, b, "k", []byte("v"))
			lose(t, dir)
			wantError(t, b.Write(batchOf(Item{Key: "large", Value: noise(1, largeValue)})), "was deleted, moved, unmounted")
			wantError(t, b.Close(), "was deleted, moved, unmounted")
		})
	}
}
